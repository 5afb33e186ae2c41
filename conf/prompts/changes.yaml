# A prompt names one of these, drawn by its seed. They are general ideas of filtering, tied to no benchmark. Beside each
# is a pattern for a parent that has it already, or null.
general:
  scale R by a function of the size of the innovation, before computing the gain.: 'R\w* (= .*R \*|\*=).*(surprise|nis|\by\b)'
  scale Q by a function of the size of the innovation, before using it.: 'Q\w* (= .*Q \*|\*=).*(surprise|nis|\by\b)'
  scale Q by a function of the estimated speed, before using it.: 'Q\w* \*?= .*speed'
  inflate P before the update when the innovation is larger than its covariance explains.: 'P \*?= .*(surprise|nis|lost)'
  limit each component of the innovation to a few standard deviations.: 'clip\((y|innovation)'
  weight the update as if the measurement's noise had heavy tails.: '(?i)surprise|student|huber|\bnu\b'
  pass the innovation through a smooth nonlinear function.: 'tanh\((y|innovation)'
  give each component of the measurement its own weight, which depends on its innovation.: 'y ?\*\* ?2 / np\.diag'
  make R depend on the measurement or on the estimated position.: 'polar\(|distance|norm\([xzp]'
  make the measurement's noise differ along and across the direction to the position.: 'polar\(|R, stretch|R\w*(\[.*\])? \+?= .*outer'
  make the process noise differ along and across the direction of motion.: 'Q, stretch|Q\w*(\[.*\])? \+?= .*outer'
  correct the scored components and the other components of the state with different strengths.: 'K\[.*\] \*='
  damp or boost the predicted motion by a factor that depends on the state.: 'speeding\(|x\[.*\] \*='
  repeat the update two or three times, recomputing the noise from the new residual.: 'for \w+ in range\([23]\)'
  blend two updates with different noise levels by how well each explains the measurement.: 'Bank\(|slogdet|likelihood'
  shrink the returned P toward its diagonal or toward a multiple of Q.: 'diag\(np\.diag\(P'
  make the returned P depend on the size of the correction to the state.: 'outer\(K @'
  combine the most useful parts of the code above, and change one constant.: null
  remove the part that helps least, and retune the constants that remain.: null
with_memory:
  keep a running average of the innovation in memory, and use it to correct the state.: 'memory\[\d*:\d+\] \+?= .*\by\b'
  keep a running average of the squared innovation in memory, and scale R by it.: 'memory\[\d+\] \+?= .*\by\b'
  keep the last innovation in memory, and raise Q when the new one points the same way.: 'memory\[\d*:\d+\] = y\b'
  keep a running average of the corrections to the state in memory, and add part of it to the prediction.: 'memory\[.*K @'
  estimate in memory how fast the direction of motion turns, and turn the prediction by it.: 'turn|omega'
  count the steps in memory, and trust the measurements differently early in a track.: 'memory\[\d+\] \+= 1\b'
with_inputs:
  take the inputs `u`, and scale R by a function of one of them.: 'R\w* \*?= .*u\['
  take the inputs `u`, and scale Q by a function of them.: 'Q\w* \*?= .*u\['
  take the inputs `u`, and correct the predicted state with them.: 'odometry|push|x(\[.*\])? \+?= .*\bu\b'
# One prompt in four draws from these, and only these prompts explain the bank of modes.
structures:
  start afresh with the structure that you think suits this problem best, with any state in memory, whatever the code above does.: null
  run a bank of modes in memory, one for each way in which the target can move.: 'Bank\(|\bmu\b'
  add a mode to the bank in memory, or split one, for a way to move that it lacks.: '(?s)\A(?!.*(Bank\(|\bmu\b))'
  estimate a further state in memory, such as a bias, a turn rate or an acceleration, with its covariance.: 'State\('
