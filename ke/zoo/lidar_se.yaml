benchmark: lidar
task: se
method: oke
proposer: symbolic
command: python train.py fit --method oke --benchmark lidar --task se --data.path data/reference --out runs/lidar_se
data: 'Read from lidar.npz: 1200 train, 300 validation, 500 test.'
rows:
  obs: {rmse: 19.444555378906283, stderr: 0.4626812789239308, mean_error: 13.000569647065767}
  kf: {rmse: 17.013720551262885, stderr: 0.28839027639761783, mean_error: 13.348748822227048, versus: okf, gain: -0.05666666105517515, z: -12.683237190937177}
  okf: {rmse: 16.101312910045994, stderr: 0.34867047941063467, mean_error: 11.638166970520244}
  oke: {rmse: 14.339314160042663, stderr: 0.32071966884828157, mean_error: 9.984649487253222, versus: okf, gain: 0.1094319922758582, z: 13.64110584833257, proposer: symbolic}
source: |
  import numpy as np

  POS, VEL = slice(0, 2), slice(2, 4)


  def stretch(v, along, across):
      return across * np.eye(len(v)) + (along - across) * np.outer(v, v) / (v @ v + 1e-12)


  def transformed(C, A, *blocks):
      M = np.eye(len(C))
      for block in blocks:
          M[block, block] = A
      return M @ C @ M.T


  def approximate(F, H, Q, R, x, P, z, memory):
      x = F @ x
      x[VEL] += stretch(x[POS], -0.000194, 0.354) @ z
      y = z - H @ x
      Q = transformed(Q, stretch(x[VEL], 0.505, 1.91), POS, VEL)
      Q = transformed(Q, stretch(x[POS], 0.908, 0.794), VEL)
      memory[1] += (y @ np.linalg.solve(H @ P @ H.T + R, y) - memory[1]) / (1 + 0.484)
      recent_surprise = 1 + 0.595 * memory[1]
      Q = transformed(Q, stretch(x[POS], 0.681 * recent_surprise ** 0.385, 0.985), POS, VEL)
      P = F @ P @ F.T + Q
      distance = 1 + 0.117 * np.sum(z ** 2) / np.trace(R)
      R = transformed(R, stretch(z, 0.56, 0.122 * distance ** 0.495), POS)
      R = transformed(R, stretch(x[POS], 0.55, 0.946), POS)
      S = H @ P @ H.T + R
      K = P @ H.T @ np.linalg.inv(S)
      y = y * 0.967
      x[VEL] += stretch(x[VEL], -0.308, -0.26) @ y
      x = x + K @ y
      P = P - K @ (H @ P)
      return x, P, memory
memory_size: 8
calibration: [0.5314092404310726, 0.5371798643791447, 0.8763626758513595, 0.8968193069173618]
Q:
- [224.7344378288194, 21.84166511688651, 268.17431407699075, -6.110614794805968]
- [21.84166511688651, 271.27791499913695, 28.52600617549263, 298.4035152062905]
- [268.17431407699075, 28.52600617549263, 320.6341328214034, -4.951669092960118]
- [-6.110614794805968, 298.4035152062905, -4.951669092960118, 332.85196064275283]
R:
- [21.46202188786329, 1.1382092612809565]
- [1.1382092612809565, 20.287368775773945]
P0:
- [303.7581512156776, 61.89047372875947, 2229.5994989952114, -581.1339376812277]
- [61.89047372875947, 169.60050857151367, 1527.4997855667018, -121.74173891318817]
- [2229.5994989952114, 1527.4997855667018, 45372.395520261736, -3969.8243489228225]
- [-581.1339376812277, -121.74173891318817, -3969.8243489228225, 17861.364073013046]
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
