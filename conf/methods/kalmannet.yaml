model:
  class_path: baselines.kalmannet.KalmanNet
trainer:
  max_epochs: 10  # the learning rate falls to zero over them
