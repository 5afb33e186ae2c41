model:
  class_path: baselines.paper.Paper
trainer:
  max_epochs: 1
