"""Small problems that many tests share."""

import functools

import torch

from ke.data.doppler import Doppler
from ke.data.lidar import Lidar
from ke.data.tracks import Tracks
from ke.filters.kalman import KALMAN_STEP
from ke.filters.noise import least_squares
from ke.filters.tracing import FilterSource, trace_protocol


def small_lidar(tracks=40):
    return Lidar(train_tracks=tracks, validation_tracks=20, test_tracks=20)


@functools.cache
def ragged(name, tracks=5, missing=0.2):
    """A system, its least-squares noise, and a few tracks of different lengths with missing measurements."""
    sizes = {"train_tracks": 60, "validation_tracks": tracks, "test_tracks": 1}
    benchmark = Lidar(**sizes) if name == "lidar" else Doppler("free", **sizes)
    return (
        benchmark.system,
        least_squares(benchmark.system, benchmark.splits.train),
        holed(benchmark.splits.validation, missing),
    )


def holed(tracks, share):
    cut = [tracks.select([i]).head(8 + 3 * i) for i in range(len(tracks))]
    tracks = Tracks.from_arrays((track.states.numpy(), track.observations.numpy()) for track in cut)
    lost = torch.rand(len(tracks.states), generator=torch.Generator().manual_seed(0)) < share
    tracks.observations[lost & (tracks.time_of_row > 0)] = torch.nan
    return tracks


def trace(source, system, memory_size=8, free=(), task="se"):
    """The graph of a step on a row with a complete measurement."""
    return trace_protocol("step", system, task, source=FilterSource(source, memory_size, free))


def kalman_with(*lines, task="se", before="    S = "):
    """The Kalman step with more lines in it."""
    return KALMAN_STEP[task].replace(before, "".join(f"    {line}\n" for line in lines) + before, 1)
