data:
  class_path: ke.data.lidar.Lidar
  init_args:
    train_tracks: 1200
    validation_tracks: 300
    test_tracks: 500
