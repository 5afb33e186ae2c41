readings_file: gps.csv
time: t
time_unit: s
observed: [lat, lon]
motion: constant_velocity
