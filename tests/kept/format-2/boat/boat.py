import numpy as np

SPEED_SCALE = 1.0
COMPASS_OFFSET = 0.0


def direction(degrees):
    return np.array([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])


def motion(x, u, dt):
    speed, compass = u
    velocity = SPEED_SCALE * speed * direction(compass + COMPASS_OFFSET) + x[2:]
    return np.concatenate([x[:2] + dt * velocity, x[2:]])


def sensor(x, u):
    return np.array([np.hypot(x[0], x[1]), np.degrees(np.arctan2(x[0], x[1]))])


def start(z, u):
    return np.concatenate([z[0] * direction(z[1]), np.zeros(2)])
