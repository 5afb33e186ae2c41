# wandb sweep conf/sweeps/lstm.yaml, then the `wandb agent` line that it prints. Change the data under `command`.
program: train.py
command: ["${interpreter}", "${program}", fit, --method, lstm, --benchmark, lidar, --task, nsp, "${args}"]
method: bayes
run_cap: 30
metric: {name: validation/rmse, goal: minimize}
parameters:
  model.learning_rate: {distribution: log_uniform_values, min: 0.001, max: 0.03}
  model.weight_decay: {distribution: log_uniform_values, min: 0.001, max: 0.3}
  model.batch_rows: {values: [512, 1024, 2048]}
  model.hidden_size: {values: [32, 48, 64, 128]}
  model.layers: {values: [1, 2, 3]}
  model.rotate: {values: [true, false]}
  trainer.max_epochs: {values: [20, 60]}
