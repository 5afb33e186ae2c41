model:
  class_path: evolution.search.Search
  init_args:
    start: least_squares
trainer:
  max_epochs: 6  # cycles
