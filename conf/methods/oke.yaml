model:
  class_path: evolution.search.Search
  init_args:
    start: okf
trainer:
  max_epochs: 6  # cycles
