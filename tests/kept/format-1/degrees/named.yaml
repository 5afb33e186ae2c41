time: t
truth: [lat, lon]
observed: [gps_lat, gps_lon]
motion: constant_velocity
