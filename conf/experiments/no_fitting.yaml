# A control: candidates are scored as written, with the start's Q, R and P0.
model:
  init_args:
    fit_iterations: 0
