model:
  class_path: baselines.textbook.Robust
trainer:
  max_epochs: 1
