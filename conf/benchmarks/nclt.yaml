data:
  class_path: ke.data.nclt.NCLT
  init_args:
    path: data/NCLT
    rate: 1.0
