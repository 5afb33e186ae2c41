"""A run goes on where the data differs in its last bits, as on another processor, and nowhere else."""

from dataclasses import replace
from pathlib import Path

import pytest
import torch

from evolution.search import Search
from ke.data.lidar import Lidar
from ke.errors import InputError
from tests.training import trainer_in

FORMAT_1 = Path(__file__).parents[2] / "kept/format-1/runs/search/checkpoints/last.ckpt"


def resumed(checkpoint, folder, change=torch.clone, bit_exact=False):
    benchmark = Lidar.load_from_checkpoint(checkpoint)
    benchmark.bit_exact = bit_exact
    splits = {name: getattr(benchmark.splits, name) for name in ("train", "validation")}
    for name, tracks in splits.items():
        splits[name] = replace(tracks, states=change(tracks.states), observations=change(tracks.observations))
    benchmark._splits = replace(benchmark.splits, **splits)
    trainer = trainer_in(folder, torch.load(checkpoint)["epoch"] + 2)
    trainer.fit(Search.load_from_checkpoint(checkpoint), datamodule=benchmark, ckpt_path=checkpoint, weights_only=True)
    return trainer


@pytest.fixture(scope="module", params=["format 1", "this format"])
def checkpoint(request, tmp_path_factory):
    if request.param == "format 1":
        return FORMAT_1
    folder = tmp_path_factory.mktemp("run")
    resumed(FORMAT_1, folder).save_checkpoint(folder / "last.ckpt")
    return folder / "last.ckpt"


def last_bits(values):
    noise = torch.randn(values.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return values * (1 + 1e-15 * noise)


@pytest.mark.slow
def test_other_last_bits_are_the_same_data(checkpoint, tmp_path):
    assert resumed(checkpoint, tmp_path, last_bits).global_step > torch.load(checkpoint)["global_step"]


def test_a_file_must_repeat_to_the_bit(checkpoint, tmp_path):
    with pytest.raises(InputError, match="other values in the readings of train"):
        resumed(checkpoint, tmp_path, last_bits, bit_exact=True)


@pytest.mark.parametrize(
    "change",
    [
        lambda values: torch.cat([-values[:1], values[1:]]),
        lambda values: values.flip(1),
        lambda values: values[[1, 0, *range(2, len(values))]],
    ],
    ids=["a sign", "columns", "two rows"],
)
def test_other_data_of_the_same_mean_size_is_refused(checkpoint, tmp_path, change):
    with pytest.raises(InputError, match="other data"):
        resumed(checkpoint, tmp_path, change)
