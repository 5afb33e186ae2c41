track: track
time: t
truth: [x, y]
observed: [gps_x, gps_y]
inputs: [accuracy]
motion: constant_velocity
