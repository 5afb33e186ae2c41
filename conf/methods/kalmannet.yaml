model:
  class_path: baselines.kalmannet.KalmanNet
trainer:
  max_epochs: 30  # the learning rate falls to zero over them
