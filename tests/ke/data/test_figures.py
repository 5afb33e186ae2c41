"""The simulators against the figures of the reference tracks, by a Kalman filter that shares no code with `ke`."""

import numpy as np
import pytest

from ke.data.doppler import Doppler
from ke.data.lidar import Lidar
from ke.data.reference import read_reference
from tests.figures import REFERENCE

# Test RMSE on the reference tracks: obs and kf for se, then obs and kf for nsp.
FIGURES = {name.removeprefix("doppler_"): (*cell["se"][:2], *cell["nsp"][:2]) for name, cell in REFERENCE.items()}
# The 500 LiDAR test tracks are a high draw: their obs is 3.6% above this, which is obs on all 2000 reference tracks.
LIDAR_OBS = 18.7614


def build(scenario, **options):
    return Lidar(**options) if scenario == "lidar" else Doppler(scenario, **options)


def sensor(system, points):
    H = np.tile(system.H, (len(points), 1, 1))
    if system.doppler:
        H[:, 3, 3:] = points[:, :3] / np.linalg.norm(points[:, :3], axis=1, keepdims=True)
    return H


def apply(matrices, vectors):
    return np.einsum("bij,bj->bi", matrices, vectors)


def unpack(tracks):
    lengths = tracks.lengths.numpy()
    return tracks.states.numpy(), tracks.observations.numpy(), lengths, lengths.cumsum() - lengths


def first_states(system, measurements):
    return apply(np.linalg.pinv(sensor(system, measurements)), measurements)


def least_squares(system, tracks):
    X, Z, _, starts = unpack(tracks)
    later = np.delete(np.arange(len(X)), starts)
    errors = X[starts] - first_states(system, Z[starts])
    Q = np.cov((X[later] - X[later - 1] @ np.array(system.F).T).T)
    return Q, np.cov((Z - apply(sensor(system, X), X)).T), errors.T @ errors / len(errors)


def figures(benchmark):
    system, F = benchmark.system, np.array(benchmark.system.F)
    Q, R, P0 = least_squares(system, benchmark.splits.train)
    X, Z, lengths, starts = unpack(benchmark.splits.test)
    x, P = first_states(system, Z[starts]), np.tile(P0, (len(starts), 1, 1))
    squares, steps, scored = np.zeros(4), (lengths - 1).sum(), list(system.position)
    for t in range(1, lengths.max()):
        alive = lengths > t
        lengths, starts = lengths[alive], starts[alive]
        prior, P, z = x[alive] @ F.T, F @ P[alive] @ F.T + Q, Z[starts + t]
        H = sensor(system, z)
        K = np.linalg.solve(H @ P @ H.mT + R, H @ P).mT
        x, P = prior + apply(K, z - apply(H, prior)), P - K @ H @ P
        P = (P + P.mT) / 2
        squares += [((a[:, scored] - X[starts + t][:, scored]) ** 2).sum() for a in (z, x, Z[starts + t - 1], prior)]
    return np.sqrt(squares / steps)


@pytest.mark.parametrize("scenario", FIGURES)
def test_saved_tracks_give_the_reference_figures(shared, scenario):
    assert figures(build(scenario, path=str(shared / "reference"))) == pytest.approx(FIGURES[scenario], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", FIGURES)
def test_simulators_come_within_three_percent(scenario):
    benchmark = build(scenario, train_tracks=3000, validation_tracks=1, test_tracks=8000)
    measured, expected = figures(benchmark), FIGURES[scenario]
    print(scenario, "deviations in % (obs se, kf se, obs nsp, kf nsp):", (100 * (measured / expected - 1)).round(1))
    assert measured == pytest.approx((LIDAR_OBS, *expected[1:]) if scenario == "lidar" else expected, rel=0.03)


def test_lidar_obs_on_all_reference_tracks(shared):
    tracks = read_reference(shared / "reference" / "lidar.npz", Lidar.system)
    errors = (tracks.states[:, :2] - tracks.observations)[tracks.time_of_row > 0]
    assert errors.square().sum(1).mean().sqrt() == pytest.approx(LIDAR_OBS, rel=1e-5)
