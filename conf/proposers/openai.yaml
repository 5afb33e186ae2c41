# A language model on an OpenAI-compatible server. A key goes in OPENAI_API_KEY, never here.
model:
  init_args:
    proposer:
      class_path: evolution.proposers.openai.OpenAIProposer
      init_args:
        model: null  # the server's only model
        base_url: null  # OPENAI_BASE_URL, or else http://127.0.0.1:8000/v1
