# The zoo's lidar_nsp as it was in the release 9522319.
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
      distance = 1 + 0.517 * np.sum(x[POS] ** 2) / np.trace(Q[POS, POS])
      R = transformed(R, stretch(x[POS], 0.979, 0.955 * distance ** 0.307), POS)
      S = H @ P @ H.T + R
      K = P @ H.T @ np.linalg.inv(S)
      x[VEL] += stretch(x[VEL], -0.29, 0.725) @ memory[1:3]
      x = x + K @ y
      P = P - K @ (H @ P)
      x = F @ x
      distance_2 = 1 + 0.192 * np.sum(z ** 2) / np.trace(S)
      Q = transformed(Q, stretch(z, 4.56 * distance_2 ** -0.208, 10.1 * distance_2 ** -0.358), POS, VEL)
      P = F @ P @ F.T + Q
      P = transformed(P, stretch(x[VEL], 0.634 * distance_2 ** 0.0791, 1.21), POS, VEL)
      memory[1:3] += ((K @ y)[VEL] - memory[1:3]) / (1 + 1.33)
      x[POS] += -0.319 * distance ** 0.0919 * memory[1:3]
      return x, P, memory
Q:
- [33.53027670517039, 0.37365288894632165, 65.05851642894741, 0.5516497250335467]
- [0.37365288894632165, 31.180632068218404, 0.4966446209829015, 62.30119553305478]
- [65.05851642894741, 0.4966446209829015, 126.45710481653634, 0.6094347318786855]
- [0.5516497250335467, 62.30119553305478, 0.6094347318786855, 124.59058274495702]
R:
- [10.877909745796776, 0.006119514515568733]
- [0.006119514515568733, 10.009744252016905]
P0:
- [10008.55146350837, -539.080300062009, -39006.5405256484, 1466.2159726712264]
- [-539.080300062009, 2577.0383617324096, 2168.4940777040038, -9361.689797244851]
- [-39006.5405256484, 2168.4940777040038, 152491.57647779168, -6012.04242276766]
- [1466.2159726712264, -9361.689797244851, -6012.04242276766, 34463.07583121219]
