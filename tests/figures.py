"""Test RMSE on the reference tracks, from implementations outside this project."""

# By benchmark and task: obs and kf, which the protocol fixes exactly, and OKF after 200 iterations of L-BFGS.
REFERENCE = {
    "doppler_toy": {"se": (173.5369, 143.2128, 76.95), "nsp": (224.7475, 159.0204, 88.53)},
    "doppler_close": {"se": (42.9002, 21.9787, 21.76), "nsp": (83.3753, 28.2254, 27.94)},
    "doppler_const_v": {"se": (193.9686, 79.4083, 79.08), "nsp": (206.1725, 92.0040, 91.61)},
    "doppler_const_a": {"se": (211.1091, 91.2402, 88.64), "nsp": (237.8286, 107.0018, 103.70)},
    "doppler_free": {"se": (241.9551, 124.2214, 113.10), "nsp": (275.0968, 152.4606, 136.72)},
    "lidar": {"se": (19.4446, 17.0137, 16.10), "nsp": (78.4159, 33.7740, 30.92)},
}
