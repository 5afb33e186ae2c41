benchmark: nclt
task: se
method: oke
proposer: symbolic
command: python train.py fit --benchmark nclt --task se --data.path data/NCLT --out runs/nclt_se
data: 'NCLT at 1 Hz, too few drives to split by drive, so 2012-01-08 and 2012-11-16 cut in time: the first 60% trains, the next 20% validates and the last 20% tests.'
rows:
  obs:
    rmse: 135.95544306462386
    stderr: 70.5390869259562
    mean_error: 17.622407296584274
    quantiles: {'0.1': 1.2528061969232713, '0.25': 2.0476406003511975, '0.5': 3.3843906110366175, '0.75': 4.988309487692217, '0.9': 8.07582695079416, '0.95': 27.441751597376186, '0.99': 49.548880798149014}
  kf:
    rmse: 153.04794705580485
    stderr: 76.18450827148594
    mean_error: 30.563054169266948
    quantiles: {'0.1': 2.0537348347842133, '0.25': 4.03662961247444, '0.5': 6.812861798146503, '0.75': 11.922122576447594, '0.9': 21.73020155483509, '0.95': 87.0470101184257, '0.99': 717.1886077806289}
    covariance: {nees: 354.097949230052, in_gate: 0.8154296875, indefinite: 0.0}
    versus: okf
    gain: 0.0
    z: null
  okf:
    rmse: 153.04794705580485
    stderr: 76.18450827148594
    mean_error: 30.563054169266948
    quantiles: {'0.1': 2.0537348347842133, '0.25': 4.03662961247444, '0.5': 6.812861798146503, '0.75': 11.922122576447594, '0.9': 21.73020155483509, '0.95': 87.0470101184257, '0.99': 717.1886077806289}
    covariance: {nees: 0.3432698132187837, in_gate: 0.984375, indefinite: 0.0}
    choice: 'has the noise of kf, as fitting more does not clearly help: its held-out RMSE is 606.2, and full matrices spoil the state'
    own_covariance: {nees: 354.097949230052, in_gate: 0.8154296875, indefinite: 0.0}
  robust:
    rmse: 12.30517034285852
    stderr: 3.2111960507098045
    mean_error: 6.735472477117252
    quantiles: {'0.1': 1.4959714050436026, '0.25': 2.369539715593571, '0.5': 3.7251035367616323, '0.75': 5.783991930401678, '0.9': 11.107675211466956, '0.95': 37.69022572600792, '0.99': 46.69608032841888}
    covariance: {nees: 0.31782034866472975, in_gate: 0.982421875, indefinite: 0.0}
    versus: okf
    gain: 0.9195992459907236
    z: 0.9994163537976105
    over_plain: {versus: obs, gain: 0.9094911533846461, z: 0.9574698758024535}
    choice: has one fitted level for each of Q, R and P0
    own_covariance: {nees: 38.57231143241513, in_gate: 0.16845703125, indefinite: 0.0}
  imm:
    rmse: 75.53676344221263
    stderr: 30.030037342960824
    mean_error: 39.39145358363504
    quantiles: {'0.1': 12.067239695095125, '0.25': 23.058507046624392, '0.5': 31.816226756013428, '0.75': 42.31040942349413, '0.9': 52.56112943586661, '0.95': 69.00048397308895, '0.99': 255.8048850085169}
    covariance: {nees: 0.7288235238900068, in_gate: 0.9541015625, indefinite: 0.0}
    versus: okf
    gain: 0.5064503320997167
    z: 0.9430005410092513
    over_plain: {versus: obs, gain: 0.4444005937569734, z: 0.8722790250946315}
    choice: has one fitted level for each of Q, R and P0
    own_covariance: {nees: 6.126936379253528, in_gate: 0.63818359375, indefinite: 0.0}
  oke:
    rmse: 135.95544306462386
    stderr: 70.5390869259562
    mean_error: 17.622407296584274
    quantiles: {'0.1': 1.2528061969232713, '0.25': 2.0476406003511975, '0.5': 3.3843906110366175, '0.75': 4.988309487692217, '0.9': 8.07582695079416, '0.95': 27.441751597376186, '0.99': 49.54888079814904}
    covariance: {nees: 0.23354487035542282, in_gate: 0.9892578125, indefinite: 0.0}
    versus: okf
    gain: 0.11168071391998924
    z: 1.178125824213389
    over_plain: {versus: obs, gain: 0.0, z: 0.7270990092796155}
    own_covariance: {nees: 303.149718206065, in_gate: 0.9501953125, indefinite: 0.0}
    smoothed: {refused: 'this filter only passes the measurements on, so it has nothing to smooth by. A Kalman filter can always smooth: fit one with --method okf.'}
    proposer: null
recommendation:
  choice: obs
  held_out:
    rmse: {obs: 216.24377377521114, kf: 606.2102953737323, okf: 606.2102953737323}
    units: 19
    unit: blocks of time
    cross_validated: true
  runner_up: {id: 115, versus: obs, gain: 0.8973550228709569, low: -0.10112899348670235, high: 0.9512396157788316}
  versus: kf
  gain: 0.11168071391998968
  low: 0.09338124856825236
  high: 0.8013512712469144
  text: ['Ship no filter: none clearly beats the raw measurements on held-out data. checkpoints/best.ckpt passes them on, and adds a covariance and what is not measured. The search''s best, attempt 115,
      gains +89.7% (90% interval -10.1% to +95.1%) there over obs.', 'On test the raw measurements have an RMSE of 136. The gain over the best plain alternative, the textbook Kalman filter (kf), is +11.2%
      (90% interval +9.3% to +80.1%) across 19 blocks of time.', 'On test robust gains +90.9% (90% interval -43.2% to +94.8%) over that, which held-out data did not show clearly. If the test split is what
      you expect to meet, fit it with `--method robust`, and check it on new data.', 'What limits it: the worst 2% of the steps hold 100% of the squared error. The choice rests on 19 blocks of time; more
      could show a smaller gain to be real.', The 95% gate of the checkpoint's P holds 99% of the test steps.]
source: |
  import numpy as np


  def approximate(F, H, Q, R, x, P, z, memory, *, seen):
      # What is measured is given out as it was last measured. The rest, such as the velocity, is that of a Kalman
      # filter, whose distance from the measurement waits in memory.
      G = np.array([[1, 0], [0, 1], [0, 0], [0, 0]])  # pinv(H)
      latest = G @ np.where(seen, z, H @ x)
      x = x + memory
      x = F @ x
      P = F @ P @ F.T + Q
      K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R) * seen
      x = x + K @ (z - H @ x)
      A = np.eye(len(x)) - K @ H
      P = A @ P @ A.T + K @ R @ K.T
      memory = G @ H @ x - latest
      return x - memory, P, memory
memory_size: 4
calibration: [0.8866366737315285, 0.3886702510541914, 0.6795792090761369, 0.6330102427941182]
Q:
- [0.01462454136205123, 0.0005441712499686767, 0.009678371205322335, 0.0002353463173256798]
- [0.0005441712499686767, 0.016163596446134243, 0.00041694284776416524, 0.009763148523308321]
- [0.009678371205322335, 0.00041694284776416524, 0.019027356594186428, 0.0006582015501055425]
- [0.0002353463173256798, 0.009763148523308321, 0.0006582015501055425, 0.019498180829115697]
R:
- [209.49271165574908, 387.83288725467764]
- [387.83288725467764, 855.4514042204052]
P0:
- [8.430874740583684, -5.426261095885268, 0.0028813998258507274, 0.0007003211469785001]
- [-5.426261095885268, 4.528915805294475, -0.0026862588545991982, -0.0006382676188050213]
- [0.0028813998258507274, -0.0026862588545991982, 1.6522115747677192e-06, 3.8983240429623996e-07]
- [0.0007003211469785001, -0.0006382676188050213, 3.8983240429623996e-07, 9.210231788760699e-08]
model_constants: []
C_floor:
- [33.740329775744144, -6.944811780982068, -0.6174211323580556, -0.2398108366263151]
- [-6.944811780982068, 14.078799919240732, -0.2677212586776723, -0.39331062325358046]
- [-0.6174211323580556, -0.2677212586776723, 0.17465542500486048, 0.10897275859701729]
- [-0.2398108366263151, -0.39331062325358046, 0.10897275859701729, 0.2545916802362355]
C_reach: [5.811929733889709, 3.78214323378637, 8.866664382784514, 12.520788761137235]
C_level: [0.4327708490537834, 0.2292193390400955, 0.2413386477637768]
C_first:
- [207.9858759142494, 309.0476630494783, 2.102431577112201, 0.8330289971939617]
- [309.0476630494783, 698.8806505745634, 0.5537876506483598, 1.3868036172169784]
- [2.102431577112201, 0.5537876506483598, 0.6492674185870075, 0.05998647646418371]
- [0.8330289971939617, 1.3868036172169784, 0.05998647646418371, 0.8483797380515407]
C_Q:
- [1.472367854075137, 0.05441712499686767, 0.9678371205322336, 0.02353463173256798]
- [0.05441712499686767, 1.622519807216643, 0.041694284776416526, 0.9763148523308322]
- [0.9678371205322336, 0.041694284776416526, 1.9046574240868672, 0.06582015501055424]
- [0.02353463173256798, 0.9763148523308322, 0.06582015501055424, 1.9517873992674124]
C_R:
- [209.7042994407668, 387.83288725467764]
- [387.83288725467764, 856.3154103003037]
F:
- [1.0, 0.0, 1.0, 0.0]
- [0.0, 1.0, 0.0, 1.0]
- [0.0, 0.0, 1.0, 0.0]
- [0.0, 0.0, 0.0, 1.0]
H:
- [1.0, 0.0, 0.0, 0.0]
- [0.0, 1.0, 0.0, 0.0]
position: [0, 1]
dt: 1.0
floating: []
model: ''
inputs: []
state_periods: []
measurement_periods: []
input_periods: []
state_centres: []
example: []
geodetic: []
scoring: truth
resolution: []
horizon: 1
