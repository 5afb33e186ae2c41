model:
  class_path: baselines.lstm.LSTM
trainer:
  max_epochs: 20  # the learning rate falls to zero over them
