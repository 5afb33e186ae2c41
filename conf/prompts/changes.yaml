# A prompt names one of these, drawn by its seed. They are general ideas of filtering, tied to no benchmark.
general:
  - scale R by a function of the size of the innovation, before computing the gain.
  - scale Q by a function of the size of the innovation, before using it.
  - scale Q by a function of the estimated speed, before using it.
  - inflate P before the update when the innovation is larger than its covariance explains.
  - limit each component of the innovation to a few standard deviations.
  - weight the update as if the measurement's noise had heavy tails.
  - pass the innovation through a smooth nonlinear function.
  - give each component of the measurement its own weight, which depends on its innovation.
  - make R depend on the measurement or on the estimated position.
  - make the measurement's noise differ along and across the direction to the position.
  - make the process noise differ along and across the direction of motion.
  - correct the scored components and the other components of the state with different strengths.
  - damp or boost the predicted motion by a factor that depends on the state.
  - repeat the update two or three times, recomputing the noise from the new residual.
  - blend two updates with different noise levels by how well each explains the measurement.
  - shrink the returned P toward its diagonal or toward a multiple of Q.
  - make the returned P depend on the size of the correction to the state.
  - combine the most useful parts of the code above, and change one constant.
  - remove the part that helps least, and retune the constants that remain.
with_memory:
  - keep a running average of the innovation in memory, and use it to correct the state.
  - keep a running average of the squared innovation in memory, and scale R by it.
  - keep the last innovation in memory, and raise Q when the new one points the same way.
  - keep a running average of the corrections to the state in memory, and add part of it to the prediction.
  - estimate in memory how fast the direction of motion turns, and turn the prediction by it.
  - count the steps in memory, and trust the measurements differently early in a track.
with_inputs:
  - take the inputs `u`, and scale R by a function of one of them.
  - take the inputs `u`, and scale Q by a function of them.
  - take the inputs `u`, and correct the predicted state with them.
