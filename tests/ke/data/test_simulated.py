import numpy as np
import pytest
import torch

from ke.data.doppler import Doppler
from ke.data.lidar import Lidar
from ke.errors import InputError

SMALL = {"train_tracks": 4, "validation_tracks": 4, "test_tracks": 4}


@pytest.fixture
def arrays():
    """1510 tracks of two steps, whose values are the track's index."""
    states = np.repeat(np.arange(1510.0), 8).reshape(-1, 4)
    return {"lengths": np.full(1510, 2), "states": states, "observations": states[:, :2]}


def test_splits_have_their_own_streams():
    first, resized = Doppler("free", **SMALL).splits, Doppler("free", **SMALL | {"train_tracks": 9}).splits
    assert (len(resized.train), len(resized.validation), len(resized.test)) == (9, 4, 4)
    assert torch.equal(first.validation.observations, resized.validation.observations)
    assert torch.equal(first.test.observations, resized.test.observations)
    reseeded = Doppler("free", **SMALL, seed=1).splits
    every = first.train, first.validation, first.test, reseeded.train, reseeded.validation, reseeded.test
    assert len({tracks.states[0, 0].item() for tracks in every}) == 6


def test_sizes_take_the_start_of_each_part_of_a_file(tmp_path, arrays):
    np.savez(tmp_path / "lidar.npz", **arrays)
    splits = Lidar(str(tmp_path), train_tracks=2, validation_tracks=1, test_tracks=10, seed=3).splits
    assert splits.train.states[::2, 0].tolist() == [0, 1]
    assert splits.validation.states[::2, 0].tolist() == [1200]
    assert splits.test.states[::2, 0].tolist() == list(range(1500, 1510))
    assert "first 2 of 1200 train" in splits.note
    assert "seed 3 has no effect" in splits.note
    with pytest.raises(InputError, match=r"holds 10 test tracks: lower --data\.test_tracks"):
        Lidar(str(tmp_path / "lidar.npz")).load()


@pytest.mark.parametrize(
    ("key", "spoil", "message"),
    [
        ("states", None, "no array 'states'"),
        ("states", lambda a: a[:, :3], "needs 4 columns"),
        ("states", lambda a: a[1:], "adds up to 3020"),
        ("states", lambda a: a.astype(object), "plain arrays"),
        ("states", lambda a: a.astype(str), "real numbers"),
        ("observations", lambda a: np.where(a == 3, np.nan, a), r"observations\[6\] holds a NaN"),
        ("lengths", lambda a: a + 0.5, "integers"),
        ("lengths", lambda a: -a, "at least 2"),
        ("lengths", lambda a: 2 * a[:755], "holds 755 tracks"),
    ],
)
def test_malformed_arrays_are_explained(tmp_path, arrays, key, spoil, message):
    array = arrays.pop(key)
    np.savez(tmp_path / "bad.npz", **arrays, **({key: spoil(array)} if spoil else {}))
    with pytest.raises(InputError, match=message):
        Lidar(str(tmp_path / "bad.npz"), **SMALL).load()


def test_absent_and_damaged_files_are_explained(tmp_path):
    with pytest.raises(InputError, match=r"doppler_toy\.npz does not exist"):
        Doppler("toy", str(tmp_path)).load()
    (tmp_path / "doppler_toy.npz").write_text("1,2,3")
    with pytest.raises(InputError, match="not a readable"):
        Doppler("toy", str(tmp_path)).load()


@pytest.mark.parametrize("options", [{"scenario": "fast"}, {"test_tracks": 0}, {"seed": -1}])
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Doppler(**{"scenario": "toy"} | options)
