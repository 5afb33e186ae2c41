import numpy as np
import pytest
import torch

import ke
from evolution.syntax.program import line_count
from ke import zoo
from ke.cli.flags import data_flags
from ke.cli.score import _benchmark
from ke.filters.dataset import Dataset
from ke.filters.metrics import consistency
from tests import oracle

FOLDERS = {"mot17": "MOT17", "mot20": "MOT20", "nclt": "NCLT"}


def test_every_simulated_cell_has_a_filter():
    scenarios = ["doppler_toy", "doppler_close", "doppler_const_v", "doppler_const_a", "doppler_free", "lidar"]
    assert set(zoo.names()) >= {f"{scenario}_{task}" for scenario in scenarios for task in ("se", "nsp")}


@pytest.mark.parametrize("name", zoo.names())
def test_a_filter_gives_its_figure_here_and_its_estimates_in_numpy(shared, name):
    entry, fitted = zoo.entry(name), zoo._fitted(name)
    path = shared / FOLDERS.get(name.split("_")[0], "reference")
    tracks = _benchmark([*data_flags(entry["benchmark"], None), "--data.path", str(path)]).splits.test
    dataset = Dataset(fitted.system, fitted.task, tracks)
    estimates = fitted.estimates(dataset)
    rmse, covariance = dataset.squared_errors(estimates.x).mean().sqrt().item(), consistency(dataset, *estimates)
    assert rmse <= min(entry["rows"][plain]["rmse"] for plain in ("obs", "kf", "okf")) * (1 + 1e-6)
    assert 0.9 < covariance["in_gate"] < (0.995 if "nclt" in name else 0.98)  # NCLT's test split is its calmest
    assert torch.equal(estimates.P, estimates.P.mT) and not torch.linalg.cholesky_ex(estimates.P)[1].any()
    assert rmse == pytest.approx(entry["rows"][entry["method"]]["rmse"], rel=1e-6)
    assert line_count(entry["source"]) <= 40 and entry["proposer"] and entry["command"].startswith("python train.py")

    _, measurements = next(iter(oracle.split(tracks)))
    expected = oracle.run(
        oracle.load(entry["source"]),
        fitted.system,
        fitted.task,
        fitted.parameters,
        measurements[:100],
        fitted.memory_size,
    )
    np.testing.assert_allclose(ke.load(name).run(measurements[:100]), expected, rtol=1e-6, atol=1e-6)


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ke.InputError, match="lidar_nsp"):
        ke.load("lidar")
