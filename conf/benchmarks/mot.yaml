data:
  class_path: ke.data.mot.MOT
  init_args:
    path: data/MOT20
    all_classes: false
