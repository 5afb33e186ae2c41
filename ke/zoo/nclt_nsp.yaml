benchmark: nclt
task: nsp
method: oke
proposer: symbolic
command: python train.py fit --benchmark nclt --task nsp --data.path data/NCLT --out runs/nclt_nsp
data: 'NCLT at 1 Hz, too few drives to split by drive, so 2012-01-08 and 2012-11-16 cut in time: the first 60% trains, the next 20% validates and the last 20% tests.'
rows:
  obs:
    rmse: 135.90755727084428
    stderr: 70.53086969151545
    mean_error: 18.07961583302059
    quantiles: {'0.1': 1.4550034048504792, '0.25': 2.470490193074595, '0.5': 4.007048693954747, '0.75': 5.588756751921852, '0.9': 8.65681125674644, '0.95': 27.482734114952454, '0.99': 50.306355480988394}
  kf:
    rmse: 154.43177101648476
    stderr: 76.33489609489978
    mean_error: 31.474364685657648
    quantiles: {'0.1': 2.1721716149261856, '0.25': 4.291783595488411, '0.5': 7.351988583904189, '0.75': 12.735049736878622, '0.9': 21.97770993019462, '0.95': 88.15597014336608, '0.99': 694.1349923555033}
    covariance: {nees: 291.0565739185074, in_gate: 0.818359375, indefinite: 0.0}
    versus: okf
    gain: 0.0
    z: null
  okf:
    rmse: 154.43177101648476
    stderr: 76.33489609489978
    mean_error: 31.474364685657648
    quantiles: {'0.1': 2.1721716149261856, '0.25': 4.291783595488411, '0.5': 7.351988583904189, '0.75': 12.735049736878622, '0.9': 21.97770993019462, '0.95': 88.15597014336608, '0.99': 694.1349923555033}
    covariance: {nees: 0.385747436978926, in_gate: 0.982421875, indefinite: 0.0}
    choice: 'has the noise of kf, as fitting more does not clearly help: its held-out RMSE is 612.1, and that of full matrices 373.9'
    own_covariance: {nees: 291.0565739185074, in_gate: 0.818359375, indefinite: 0.0}
  robust:
    rmse: 12.36246179683386
    stderr: 3.1652644634910034
    mean_error: 6.922598624494537
    quantiles: {'0.1': 1.5106608313199652, '0.25': 2.52188235315203, '0.5': 3.926400926765255, '0.75': 5.940787425186882, '0.9': 11.710563021152597, '0.95': 37.437154982545515, '0.99': 46.10290198086425}
    covariance: {nees: 0.31441013492290903, in_gate: 0.9833984375, indefinite: 0.0}
    versus: okf
    gain: 0.9199487144681243
    z: 1.006472340600141
    over_plain: {versus: obs, gain: 0.9090377161867662, z: 0.9571285390471453}
    choice: has one fitted level for each of Q, R and P0
    own_covariance: {nees: 16.789951454754977, in_gate: 0.220703125, indefinite: 0.0}
  imm:
    rmse: 141.97082442609891
    stderr: 66.1781094537044
    mean_error: 46.224032513274686
    quantiles: {'0.1': 9.763405965772797, '0.25': 18.192004005437507, '0.5': 29.806296891981138, '0.75': 46.449391062440085, '0.9': 58.1966956261162, '0.95': 69.37440609961048, '0.99': 289.0767225361645}
    covariance: {nees: 0.4984071917232701, in_gate: 0.9990234375, indefinite: 0.0}
    versus: okf
    gain: 0.08068900918746647
    z: 0.7697219237955925
    over_plain: {versus: obs, gain: -0.04461317146015231, z: -1.6179639126868761}
    choice: has one fitted level for each of Q, R and P0
    own_covariance: {nees: 1.2769186768687855, in_gate: 0.9775390625, indefinite: 0.0}
  oke:
    rmse: 135.90755727084428
    stderr: 70.53086969151545
    mean_error: 18.07961583302059
    quantiles: {'0.1': 1.4550034048504792, '0.25': 2.470490193074595, '0.5': 4.007048693954747, '0.75': 5.588756751921852, '0.9': 8.65681125674644, '0.95': 27.482734114952454, '0.99': 50.306355480988394}
    covariance: {nees: 0.19948265997086848, in_gate: 0.9921875, indefinite: 0.0}
    versus: okf
    gain: 0.1199507952522485
    z: 1.1999791460825628
    over_plain: {versus: obs, gain: 0.0, z: 0.7318442490164864}
    own_covariance: {nees: 242.8111863177918, in_gate: 0.95361328125, indefinite: 0.0}
    proposer: null
recommendation:
  choice: obs
  held_out:
    rmse: {obs: 216.32616349240178, kf: 612.0533626249758, okf: 612.0533626249758}
    units: 19
    unit: blocks of time
    cross_validated: true
  runner_up: {id: 134, versus: obs, gain: 0.8936223276455831, low: -0.020101621214597465, high: 0.9492312347323927}
  versus: kf
  gain: 0.11995079525224872
  low: 0.09845711045392302
  high: 0.810990782137723
  text: ['Ship no filter: none clearly beats the raw measurements on held-out data. checkpoints/best.ckpt passes them on, and adds a covariance and what is not measured. The search''s best, attempt 134,
      gains +89.4% (90% interval -2.0% to +94.9%) there over obs.', 'On test the raw measurements have an RMSE of 135.9. The gain over the best plain alternative, the textbook Kalman filter (kf), is +12.0%
      (90% interval +9.8% to +81.1%) across 19 blocks of time.', 'On test robust gains +90.9% (90% interval -39.9% to +94.7%) over that, which held-out data did not show clearly. If the test split is what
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
      K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R) * seen
      x = x + K @ (z - H @ x)
      A = np.eye(len(x)) - K @ H
      P = A @ P @ A.T + K @ R @ K.T
      x = F @ x
      P = F @ P @ F.T + Q
      memory = G @ H @ x - latest
      return x - memory, P, memory
memory_size: 4
calibration: [0.854257542310132, 0.4101268336214389, 0.7165495954528887, 0.6768266930189948]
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
- [35.277468767051644, -7.3301795752892565, -0.5750608370660791, -0.1990295699823873]
- [-7.3301795752892565, 16.1395051031772, -0.28393146215802384, -0.3245327236712878]
- [-0.5750608370660791, -0.28393146215802384, 0.19303139221344429, 0.10463399782301795]
- [-0.1990295699823873, -0.3245327236712878, 0.10463399782301795, 0.25809743998922957]
C_reach: [5.219682028976059, 4.063659157216391, 9.186954312533253, 11.997956974564138]
C_level: [0.43276945895705476, 0.2296915798538438, 0.24260865020151548]
C_first:
- [207.9858759142494, 309.0476630494783, 2.102431577112201, 0.8330289971939617]
- [309.0476630494783, 698.8806505745634, 0.5537876506483598, 1.3868036172169784]
- [2.102431577112201, 0.5537876506483598, 0.6492674185870075, 0.05998647646418371]
- [0.8330289971939617, 1.3868036172169784, 0.05998647646418371, 0.8483797380515407]
C_Q:
- [0.8279732902282831, 0.030600998183787437, 0.5442548089285079, 0.013234495996359119]
- [0.030600998183787437, 0.9124099385377967, 0.023446419354033864, 0.5490221878627402]
- [0.5442548089285079, 0.023446419354033864, 1.0710675798946456, 0.03701339319286927]
- [0.013234495996359119, 0.5490221878627402, 0.03701339319286927, 1.0975707125938616]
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
