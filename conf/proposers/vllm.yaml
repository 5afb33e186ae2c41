# A language model in this process. Needs the vllm extra; see docs/language-models.md.
model:
  init_args:
    proposer:
      class_path: evolution.proposers.vllm.VLLMProposer
      init_args:
        model: deepseek-ai/DeepSeek-R1-Distill-Qwen-14B
