# The symbolic proposer and a model server edit each other's filters.
model:
  init_args:
    proposer:
      class_path: evolution.proposers.mixed.MixedProposer
      init_args:
        weights: [1, 1]
        proposers:
          - class_path: evolution.proposers.symbolic.SymbolicProposer
          - class_path: evolution.proposers.openai.OpenAIProposer
