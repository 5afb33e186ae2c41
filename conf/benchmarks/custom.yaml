data:
  class_path: ke.data.custom.Custom
