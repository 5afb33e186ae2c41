model:
  class_path: baselines.lstm.LSTM
trainer:
  max_epochs: 30  # the learning rate falls to zero over them
