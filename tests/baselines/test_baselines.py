import numpy as np
import pytest
import torch

import ke
from baselines.kf import KF
from baselines.okf import OKF, converged_okf
from ke.data.doppler import Doppler
from ke.data.lidar import Lidar
from ke.data.mot import MOT
from ke.errors import InputError
from ke.filters.dataset import Dataset
from tests import oracle
from tests.figures import REFERENCE
from tests.problems import small_lidar
from tests.training import rows_of, trainer_in

SIMULATED = ["doppler_toy", "doppler_close", "doppler_const_v", "doppler_const_a", "doppler_free", "lidar"]


@pytest.mark.slow
@pytest.mark.parametrize("task", ["se", "nsp"])
@pytest.mark.parametrize("name", SIMULATED)
def test_the_reference_figures(shared, tmp_path, name, task):
    obs, kf, okf = REFERENCE[name][task]
    path = str(shared / "reference")
    benchmark = Lidar(path) if name == "lidar" else Doppler(name.removeprefix("doppler_"), path)
    rows = rows_of(trainer_in(tmp_path, 25, limit_val_batches=0), OKF(task), benchmark)
    assert (round(rows["obs"]["rmse"], 4), round(rows["kf"]["rmse"], 4)) == (obs, kf)
    assert rows["okf"]["rmse"] == pytest.approx(okf, rel=0.01) and "okf_full" not in rows


def test_okf_stops_at_convergence_where_a_search_would_start(tmp_path):
    benchmark, module, trainer = small_lidar(), OKF("nsp"), trainer_in(tmp_path, 25)
    trainer.fit(module, datamodule=benchmark)
    dataset = Dataset(benchmark.system, "nsp", benchmark.splits.train)
    inside, curve = converged_okf(module.filters["kf"], dataset, module.held_out, "auto")
    assert trainer.global_step == len(curve) - 1 < 500
    for name in "okf", "okf_full":
        torch.testing.assert_close(inside[name].fitted.parameters, module.filters[name].parameters)
    torch.testing.assert_close(module.filters["okf_full"].parameters, module.factors()[0])
    assert module.rmse("okf", dataset) < 0.95 * module.rmse("kf", dataset)


def test_okf_takes_the_same_steps_on_either_engine(tmp_path, monkeypatch):
    monkeypatch.setattr("ke.selection.held_out._ENOUGH_UNITS", 1)  # or torch would fit every fold too
    monkeypatch.setattr("ke.filters.fitting.wide._DECADES", (1,))
    modules = [OKF("se", engine) for engine in ("fused", "torch")]
    for module in modules:
        trainer_in(tmp_path, max_steps=4).fit(module, datamodule=small_lidar(10))
    fused, batched = (module.factors()[0] for module in modules)
    torch.testing.assert_close(fused, batched)
    assert not torch.allclose(fused.R, modules[0].filters["kf"].parameters.R, rtol=0.01)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_with_few_tracks_okf_beats_both_kf_and_the_published_fit(tmp_path, seed):
    benchmark = Doppler("free", train_tracks=10, validation_tracks=100, test_tracks=100, seed=seed)
    module = OKF("nsp")
    rows = rows_of(trainer_in(tmp_path, 5, limit_val_batches=0), module, benchmark)
    assert rows["okf"]["rmse"] < min(rows["kf"]["rmse"], rows["okf_full"]["rmse"])


@pytest.mark.parametrize("cls", [KF, OKF])
def test_a_checkpoint_loads_in_every_way(tmp_path, cls):
    benchmark, trainer, path = small_lidar(), trainer_in(tmp_path), tmp_path / "model.ckpt"
    rows = rows_of(trainer, cls("se"), benchmark)
    trainer.save_checkpoint(path)
    loaded = cls.load_from_checkpoint(path, weights_only=True)
    trainer_in(tmp_path).test(loaded, datamodule=benchmark, verbose=False)
    assert loaded.test_rows == rows
    online = ke.load(path)
    estimates = np.concatenate([online.run(measurements) for _, measurements in oracle.split(benchmark.splits.test)])
    np.testing.assert_allclose(estimates, loaded(benchmark.splits.test))


def test_a_task_that_the_benchmark_lacks_is_refused(tmp_path):
    with pytest.raises(InputError, match="mot has no task se"):
        trainer_in(tmp_path).fit(KF("se"), datamodule=MOT())
