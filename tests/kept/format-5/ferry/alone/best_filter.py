# Found by symbolic for custom, se.
# It goes with the Q, R and P0 in checkpoints/best.ckpt.
import numpy as np

from ke.structures import stretch, transformed

POS, VEL = slice(0, 2), slice(2, 4)


def approximate(F, H, Q, R, x, P, z, memory):
    x = F @ x
    y = z - H @ x
    Q = transformed(Q, stretch(x[VEL], 0.42, 0.909), POS, VEL)
    P = F @ P @ F.T + Q
    memory[0] = (memory[0] + 1) * np.tanh(0.00333 * (y @ np.linalg.solve(R, y))) ** 4
    surprise = 1 + 3950.0 * np.tanh(memory[0]) / (1 + (memory[0] / 30.0) ** 4)
    R = R * surprise
    S = H @ P @ H.T + R
    K = P @ H.T @ np.linalg.inv(S)
    x = x + K @ y
    A = np.eye(len(x)) - K @ H
    P = A @ P @ A.T + K @ R @ K.T
    return x, P, memory
