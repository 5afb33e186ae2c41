# Edits and crosses syntax trees. Needs no model.
model:
  init_args:
    proposer:
      class_path: evolution.proposers.symbolic.SymbolicProposer
