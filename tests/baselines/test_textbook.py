import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import ke
from baselines.textbook import IMM
from baselines.textbook.sources import TEXTBOOK
from ke.cli.main import main
from ke.data.tracks import Tracks
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.kalman import KALMAN_STEP
from ke.filters.parameters import Parameters
from tests import oracle
from tests.evolution.test_symbolic import SYSTEMS
from tests.logs import logged, walks
from tests.problems import small_lidar
from tests.training import rows_of, trainer_in


@pytest.mark.parametrize("method", TEXTBOOK)
@pytest.mark.parametrize("name", [name for name in SYSTEMS if name != "radar"])
def test_it_is_written_for_any_system_and_means_what_numpy_computes(name, method):
    system, task = SYSTEMS[name], "se" if len(name) % 2 else "nsp"
    noise = Parameters(*(torch.eye(size, dtype=torch.float64) for size in (system.n, system.m, system.n)))
    kf, z = (
        Fitted(KALMAN_STEP[task], noise, system, task),
        np.random.default_rng(0).normal(size=(12, system.m)).cumsum(0),
    )
    z[5] = np.nan
    fitted = replace(kf, source=TEXTBOOK[method](kf))
    dataset = Dataset(system, task, Tracks.from_arrays([(np.zeros((12, system.n)), z)]))
    expected = oracle.run(oracle.load(fitted.source), system, task, noise, z, 200)
    np.testing.assert_allclose(fitted.estimate(dataset), expected, atol=1e-9)


@pytest.mark.slow
def test_imm_beats_okf_on_a_target_that_turns(tmp_path):
    module = IMM("nsp")
    rows = rows_of(trainer_in(tmp_path), module, small_lidar(300))
    assert list(rows) == ["obs", "kf", "okf", "okf_full", "imm"] and rows["imm"]["gain"] > 0.02
    assert module.advice["text"][0].startswith("Ship checkpoints/best.ckpt, which holds the bank of motion modes")


def test_robust_rejects_outliers_and_its_checkpoint_loads(tmp_path):
    rng = np.random.default_rng(0)
    x = walks(rng, 0.1)
    z = x + rng.normal(size=x.shape) + 50 * (rng.random(x.shape) < 0.05) * (np.arange(x.shape[1]) > 2)
    flags = logged(tmp_path, x=x, z=z)
    main(["fit", "--method", "robust", *flags])
    rows = json.loads((tmp_path / "run/results.json").read_text())["rows"]
    assert rows["robust"]["rmse"] < 0.8 < 3 < rows["okf"]["rmse"]
    assert abs(ke.load(tmp_path / "run/checkpoints/best.ckpt").run([[0.0]] * 9 + [[50.0]])[-1, 0]) < 1
