# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: null
  logger: false
  callbacks: null
  fast_dev_run: false
  max_epochs: 1
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 1
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: null
  enable_autolog_hparams: true
  model_registry: null
model:
  class_path: evolution.search.Search
  init_args:
    task: se
    start: okf
    proposer:
      class_path: evolution.proposers.symbolic.SymbolicProposer
      init_args:
        edits: 1.5
    islands: 2
    island_size: 8
    iterations: 2
    prompts: 2
    children: 2
    restarts: 2
    fit_iterations: 8
    parsimony: 5.0e-05
    max_lines: null
    memory_size: 8
    evolve: true
    notes: ''
    seed_filters: null
    workers: 1
    engine: auto
    candidate_budget: null
    token_budget: null
    max_operations: 500
    textbook: true
data:
  class_path: ke.data.custom.Custom
  init_args:
    path: tide.csv
    problem: tide.yaml
