"""A few short tracks, and a filter's RMSE on them."""

import functools

import torch

from ke.data.doppler import Doppler
from ke.data.lidar import Lidar
from ke.data.tracks import Tracks
from ke.filters.dataset import Dataset
from ke.filters.noise import least_squares
from ke.filters.runner import Runner
from tests import oracle


@functools.cache
def problem(name):
    """A system, its noise and its tracks."""
    sizes = {"train_tracks": 20, "validation_tracks": 1, "test_tracks": 1}
    data = Lidar(**sizes) if name == "lidar" else Doppler("free", **sizes)
    tracks = [
        (states[:14], measurements[:14]) for states, measurements in oracle.split(data.splits.train.select(range(3)))
    ]
    return data.system, least_squares(data.system, data.splits.train), Tracks.from_arrays(tracks)


def rmse(source, name, task="se", free=False, constants=None):
    """With `free`, its floats are read from the graph's input, which holds `constants` or their own values."""
    system, noise, tracks = problem(name)
    dataset = Dataset(system, task, tracks)
    runner = Runner(source, dataset, engine="torch", free=free)
    constants = constants or [number.value for number in runner.numbers]
    with torch.no_grad():
        return runner.mean_squared_error(dataset, noise, noise.Q.new_tensor(constants)).sqrt().item()


def numpy_rmse(source, name, task="se"):
    system, noise, tracks = problem(name)
    return oracle.rmse(source, system, task, noise, tracks)
