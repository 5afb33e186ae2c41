# A control: plain sampling. Every child comes from a start, with enough edits to be as large as an evolved filter.
model:
  init_args:
    evolve: false
    proposer:
      class_path: evolution.proposers.symbolic.SymbolicProposer
      init_args:
        edits: 5
