time: 1
truth: [2, 3]
observed: [4, 5]
motion: constant_velocity
