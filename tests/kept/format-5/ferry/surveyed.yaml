readings_file: gps.csv
time: t
time_unit: s
observed: [lat, lon]
motion: constant_velocity
truth_file: survey.csv
truth: [lat, lon]
truth_time: millis
truth_time_unit: ms
