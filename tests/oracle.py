"""The protocol in plain NumPy, one step at a time. It shares no code with the product, and really runs the source."""

import inspect
import math
import warnings

import numpy as np


def load(source):
    namespace = {"np": np, "math": math, "__name__": "builtins"}
    exec(source, namespace)
    return namespace["approximate"]


def observation_matrix(system, z):
    H = np.array(system.H)
    if system.doppler:
        H[3, 3:] = z[:3] / np.linalg.norm(z[:3])
    return H


def run(function, system, task, noise, measurements, memory_size=8):
    """One track's estimates."""
    Q, R, P = (np.array(matrix.tolist()) for matrix in noise[:3])
    F = np.array(system.F)
    parameters = list(inspect.signature(function).parameters.values())
    names = [parameter.name for parameter in parameters]
    asked = {"sensor": lambda x: observation_matrix(system, x) @ x} if "sensor" in names else {}
    remembers = len(parameters) > 7 and parameters[7].name == "memory"
    memory = [np.zeros(memory_size)] if remembers else []
    x = np.linalg.pinv(observation_matrix(system, measurements[0])) @ measurements[0]
    if task == "nsp":
        x, P = F @ x, F @ P @ F.T + Q
    estimates = [x]
    for z in measurements[1:]:
        if "seen" in names:
            arguments = F, observation_matrix(system, z), Q, R, x.copy(), P.copy(), np.nan_to_num(z), *memory
            x, P, *memory = function(*arguments, seen=~np.isnan(z), **asked)
        elif np.isnan(z).any():
            x, P = F @ x, F @ P @ F.T + Q
        else:
            H = observation_matrix(system, z)
            sensor = (lambda x, z: observation_matrix(system, z)) if parameters[1].name == "h_fun" else H
            with warnings.catch_warnings(action="ignore"):
                x, P, *rest = function(F, sensor, Q, R, x.copy(), P.copy(), z.copy(), *memory, **asked)
            x, P, memory = np.array(x), np.array(P), [np.array(rest[0])] if remembers else []
        estimates.append(x)
    return np.array(estimates)


def split(tracks):
    cuts = np.cumsum(tracks.lengths.numpy())[:-1]
    return zip(np.split(tracks.states.numpy(), cuts), np.split(tracks.observations.numpy(), cuts), strict=True)


def rmse(source, system, task, noise, tracks):
    function, errors = load(source), []
    for states, measurements in split(tracks):
        if task == "se":
            estimates = run(function, system, task, noise, measurements)[1:]
        else:
            estimates = run(function, system, task, noise, measurements[:-1])
        errors.append(((estimates - states[1:])[:, system.position] ** 2).sum(1))
    return np.sqrt(np.nanmean(np.concatenate(errors)))
