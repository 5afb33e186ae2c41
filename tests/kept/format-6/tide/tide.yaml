time: t
truth: [level]
observed: [gauge]
motion: constant_velocity
