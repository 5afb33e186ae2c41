model:
  class_path: evolution.search.Search
  init_args:
    start: okf
    proposer:
      class_path: evolution.proposers.symbolic.SymbolicProposer
trainer:
  max_epochs: 3  # cycles
