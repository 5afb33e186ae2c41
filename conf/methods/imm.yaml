model:
  class_path: baselines.textbook.IMM
trainer:
  max_epochs: 1
