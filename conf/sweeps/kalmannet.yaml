# wandb sweep conf/sweeps/kalmannet.yaml, then the `wandb agent` line that it prints. Change the data under `command`.
program: train.py
command: ["${interpreter}", "${program}", fit, --method, kalmannet, --benchmark, lidar, --task, nsp, "${args}"]
method: bayes
run_cap: 30
metric: {name: validation/rmse, goal: minimize}
parameters:
  model.learning_rate: {distribution: log_uniform_values, min: 0.001, max: 0.03}
  model.weight_decay: {distribution: log_uniform_values, min: 0.001, max: 0.3}
  model.batch_rows: {values: [512, 1024, 2048]}
  model.gain_width: {values: [10, 20, 40]}
  model.unit_length: {values: [true, false]}
  model.window: {values: [32, 64, 128]}
  trainer.max_epochs: {values: [10, 30]}
