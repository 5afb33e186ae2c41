benchmark: nclt
task: nsp
method: oke
proposer: symbolic
command: python train.py fit --method oke --benchmark nclt --task nsp --data.path data/NCLT --seed 1 --out runs/nclt_nsp
data: 'NCLT at 1 Hz, too few drives to split by drive, so 2012-01-08 and 2012-11-16 cut in time: the first 60% trains, the next 20% validates and the last 20% tests.'
rows:
  obs: {rmse: 135.90755727084428, stderr: 47.34393219192635, mean_error: 18.07961583302059}
  kf: {rmse: 154.4317710164848, stderr: 52.7350123247745, mean_error: 31.474364685657648, versus: okf, gain: 0.006981484116007963, z: 0.3332560612962747}
  okf: {rmse: 155.51751407073064, stderr: 51.085923863116136, mean_error: 40.650281772599214}
  oke: {rmse: 17.584267518468486, stderr: 5.232471236430276, mean_error: 8.360454139680538, versus: okf, gain: 0.8869306288520596, z: 1.5200268237101835, proposer: symbolic}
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
      y = z - H @ x
      R = transformed(R, stretch(y, 0.6278, 1.297), POS)
      S = H @ P @ H.T + R
      K = P @ H.T @ np.linalg.inv(S)
      recent_surprise = 1 + 0.2001 * memory[0]
      miss = 1 + 1.165 * recent_surprise ** 9.315e-07 * recent_surprise ** 0.002137 * np.sum(y ** 2) / np.trace(S)
      y = y * 0.6009 * miss ** -0.6346
      x = x + K @ y
      P = P - K @ (H @ P)
      speed = 1 + 0.08994 * np.sum(x[VEL] ** 2) / np.trace(Q[VEL, VEL])
      memory[1:3] += (y - memory[1:3]) / (1 + 1.412 * speed ** -0.003115)
      x[POS] += stretch(x[VEL], 0.06119, 0.2595) @ memory[1:3]
      x[POS] += 0.5114 * y
      x = F @ x
      Q = transformed(Q, stretch((K @ y)[VEL], 0.6889, 0.2257), POS, VEL)
      Q = transformed(Q, stretch(x[VEL], 1.128, 0.1935), POS, VEL)
      P = F @ P @ F.T + Q
      memory[0] += (y @ np.linalg.solve(S, y) - memory[0]) / (1 + 2.999)
      return x, P, memory
memory_size: 8
calibration: [12.045199952990918, 1.8690046878125939, 9.251594631957598, 2.2335518196101973]
Q:
- [0.01554462709639652, -0.0007612182406546655, 0.0008451002487580777, 0.00327949465022382]
- [-0.0007612182406546655, 0.01457887562980977, 0.0008009198467747316, 0.002611320216958587]
- [0.0008451002487580777, 0.0008009198467747316, 0.0009515096935332844, 0.0030895504216213237]
- [0.00327949465022382, 0.002611320216958587, 0.0030895504216213237, 0.0154303150030635]
R:
- [56.410886052831636, -15.643676439157305]
- [-15.643676439157305, 231.1485397156532]
P0:
- [8.46842673325471, -5.424978649580475, 0.002906097634342507, 0.0007009765848267074]
- [-5.424978649580475, 4.516770942011878, -0.002694769828255461, -0.000636787281349239]
- [0.002906097634342507, -0.002694769828255461, 1.8596304744758425e-06, 3.9143538720907437e-07]
- [0.0007009765848267074, -0.000636787281349239, 3.9143538720907437e-07, 2.8705600717860023e-07]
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
