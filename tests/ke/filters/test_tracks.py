import numpy as np
import pytest
import torch

from ke.data.tracks import Tracks


@pytest.fixture
def tracks():
    columns = [np.array(values)[:, None] for values in ([0, 1], [10, 11, 12], [20])]
    return Tracks.from_arrays((column, -column) for column in columns)


def test_rows_know_their_track_and_time(tracks):
    assert len(tracks) == 3
    assert tracks.states.dtype == tracks.observations.dtype == torch.float64
    assert tracks.starts.tolist() == [0, 2, 5]
    assert (10 * tracks.track_of_row + tracks.time_of_row).tolist() == tracks.states[:, 0].tolist()


def test_select_reorders_and_repeats(tracks):
    chosen = tracks.select([2, 0, 0, 1])
    assert chosen.lengths.tolist() == [1, 2, 2, 3]
    assert chosen.states[:, 0].tolist() == [20, 0, 1, 0, 1, 10, 11, 12]
    assert torch.equal(chosen.observations, -chosen.states)


def test_moving_leaves_lengths_on_the_cpu(tracks):
    moved = tracks.to("meta")
    assert (moved.states.is_meta, moved.observations.is_meta, moved.lengths.is_cpu) == (True, True, True)
    assert tracks.to("cpu") is tracks
