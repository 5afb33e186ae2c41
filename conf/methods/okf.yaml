model:
  class_path: baselines.okf.OKF
trainer:
  max_epochs: 25  # it stops once it has converged
