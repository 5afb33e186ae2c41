data:
  class_path: ke.data.doppler.Doppler
  init_args:
    scenario: close
