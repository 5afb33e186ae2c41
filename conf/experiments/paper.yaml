# The paper's search: 4 islands, 10 iterations a cycle, 20 cycles, ten children a prompt, and no fitting of candidates.
# It does not give the size of an island or the prompts an iteration; those follow its predecessor.
model:
  init_args:
    islands: 4
    iterations: 10
    children: 10
    island_size: 200
    prompts: 20
    restarts: 2
    fit_iterations: 0
    memory_size: 0
    parsimony: 0.0
    max_operations: null
    textbook: false
    proposer:
      class_path: evolution.proposers.vllm.VLLMProposer
      init_args:
        suggest_change: false
        engine_args:
          max_model_len: 16384  # a prompt and a reply of 8192; the model's own 131072 must otherwise fit in the cache
trainer:
  max_epochs: 20
