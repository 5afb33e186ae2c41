# A control: filters have no memory.
model:
  init_args:
    memory_size: 0
