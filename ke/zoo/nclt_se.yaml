benchmark: nclt
task: se
method: oke
proposer: symbolic
command: python train.py fit --method oke --benchmark nclt --task se --data.path data/NCLT --seed 1 --out runs/nclt_se_1
data: 'NCLT at 1 Hz, too few drives to split by drive, so 2012-01-08 and 2012-11-16 cut in time: the first 60% trains, the next 20% validates and the last 20% tests.'
rows:
  obs: {rmse: 135.95544306462386, stderr: 48.83357870443081, mean_error: 17.622407296584274}
  kf: {rmse: 153.04794705580485, stderr: 52.420087917211895, mean_error: 30.563054169266948, versus: okf, gain: -0.21619849468224062, z: -1.1566777526504246}
  okf: {rmse: 125.84125677263899, stderr: 40.48723575312646, mean_error: 39.38772980733394}
  oke: {rmse: 107.28942851616145, stderr: 37.492444711425094, mean_error: 22.55977353330846, versus: okf, gain: 0.14742246487569377, z: 1.9330504280642886, proposer: symbolic}
source: |
  import numpy as np

  POS, VEL = slice(0, 2), slice(2, 4)


  def transformed(C, A, *blocks):
      M = np.eye(len(C))
      for block in blocks:
          M[block, block] = A
      return M @ C @ M.T


  def stretch(v, along, across):
      return across * np.eye(len(v)) + (along - across) * np.outer(v, v) / (v @ v + 1e-12)


  def approximate(F, H, Q, R, x, P, z, memory):
      x = F @ x
      y = z - H @ x
      memory[0] += (y[1] ** 2 / R[1, 1] - memory[0]) / (1 + 3.64)
      recent_channel_miss = 1 + 0.313 * memory[0]
      Q = transformed(Q, stretch(x[VEL], 2.48 * recent_channel_miss ** 0.688, 1.22), POS, VEL)
      P = F @ P @ F.T + Q
      doubt = 1 + 0.0994 * np.trace(P[VEL, VEL]) / np.trace(Q[POS, POS])
      R = transformed(R, 1.36 * doubt ** -1.3, 0)
      channel_miss = 1 + 0.609 * y[0] ** 2 / R[0, 0]
      R = R * (0.866 * channel_miss ** 1.28)
      distance = 1 + 0.732 * np.sum(x[POS] ** 2) / np.trace(Q[POS, POS])
      R = transformed(R, stretch(x[POS], 0.889, 1.63 * distance ** 0.0324), POS)
      S = H @ P @ H.T + R
      K = P @ H.T @ np.linalg.inv(S)
      x = x + K @ y
      P = P - K @ (H @ P)
      return x, P, memory
memory_size: 8
calibration: [2.9634452483953546, 1.273223682886854, 0.9213448962202376, 0.6135121992180617]
Q:
- [0.021378640240743183, 0.0005706759306199319, 0.007325709114702124, -0.008752735324059242]
- [0.0005706759306199319, 0.004614906774622223, -0.004573376445173847, 0.00842186940914475]
- [0.007325709114702124, -0.004573376445173847, 0.015460076146040372, -0.017117292129030855]
- [-0.008752735324059242, 0.00842186940914475, -0.017117292129030855, 0.04391444651684445]
R:
- [153.28685226196214, 163.9391234928703]
- [163.9391234928703, 214.1537057351581]
P0:
- [8.439447973623666, -5.426600675314568, 0.0028814632298916404, 0.0007003300478522782]
- [-5.426600675314568, 4.53395749631426, -0.00268643420409344, -0.0006383040703816633]
- [0.0028814632298916404, -0.00268643420409344, 1.8442085931701596e-06, 3.8984137355555986e-07]
- [0.0007003300478522782, -0.0006383040703816633, 3.8984137355555986e-07, 2.8717917966754407e-07]
F:
- [1.0, 0.0, 1.0, 0.0]
- [0.0, 1.0, 0.0, 1.0]
- [0.0, 0.0, 1.0, 0.0]
- [0.0, 0.0, 0.0, 1.0]
H:
- [1.0, 0.0, 0.0, 0.0]
- [0.0, 1.0, 0.0, 0.0]
position: [0, 1]
doppler: false
