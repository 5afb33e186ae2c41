model:
  class_path: baselines.kf.KF
trainer:
  max_epochs: 1
