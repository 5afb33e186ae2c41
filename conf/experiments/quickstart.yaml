# What `python train.py` runs: a short symbolic search from OKF, on simulated LiDAR.
data:
  class_path: ke.data.lidar.Lidar
model:
  init_args:
    task: nsp
    iterations: 2
trainer:
  max_epochs: 2
