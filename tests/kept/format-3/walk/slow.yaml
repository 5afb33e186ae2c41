track: walker
group: day
time: t
truth: [x]
motion: constant_velocity
observed: [slow]
