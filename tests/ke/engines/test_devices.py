"""On a stand-in for a GPU, everything gives what it gives on the CPU, and runs where it should."""

import json
from unittest.mock import patch

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from baselines.kalmannet import KalmanNet
from baselines.kf import KF
from baselines.lstm import LSTM
from baselines.okf import OKF
from baselines.paper import Paper
from baselines.textbook.methods import Robust
from evolution.proposers.symbolic import SymbolicProposer
from evolution.search import Search
from ke.data.custom import Custom
from ke.data.doppler import Doppler
from ke.data.lidar import Lidar
from ke.engines.choice import WIDE, device_for
from ke.errors import Refused
from ke.filters.dataset import Dataset
from ke.filters.fitting.bfgs import BFGS
from ke.filters.fitting.factors import Factors
from ke.filters.fitting.fit import log_rmse, score_test
from ke.filters.kalman import KALMAN_STEP
from ke.filters.noise import positive_definite
from ke.filters.runner import Runner
from ke.report.evidence import write_evidence
from tests import models
from tests.ke.language.programs import random_filter
from tests.own_logs import of_table, simulated, with_holes
from tests.problems import kalman_with, ragged
from tests.stand_in import DEVICE, RAN, trainer_options, with_device
from tests.training import rows_of, trainer_in

DECOMPOSING = kalman_with("R = R * np.linalg.eigvalsh(P)[0] * np.linalg.svd(P)[1][0] + np.linalg.qr(R)[1]")
SEARCH = {"islands": 1, "iterations": 1, "prompts": 2, "fit_iterations": 1, "textbook": False}


@with_device
def test_the_stand_in_has_the_rules_of_cuda():
    here = torch.arange(3.0)
    there = here.to(DEVICE)
    assert (there[here > 0] * here[2]).tolist() == [2, 4]
    mixed = [lambda: there + here, lambda: here[there > 0], lambda: torch.cat([here, there])]
    mixed += [lambda: there.index_select(0, here.long()), lambda: here[0].add_(there[0])]
    for mix in mixed:
        with pytest.raises(RuntimeError, match="same device"):
            mix()
    with pytest.raises(TypeError, match="numpy"):
        np.asarray(there)


def scored(source, name, task, engine, device):
    system, noise, tracks = ragged(name, tracks=2)
    dataset = Dataset(system, task, tracks.head(5).to(device))
    runner = Runner(source, dataset, engine=engine, free=True)
    constants = torch.tensor([number.value for number in runner.numbers], dtype=torch.float64)
    factors = Factors(positive_definite(noise, system), system, constants).to(device)
    loss = log_rmse(runner, dataset, factors)
    loss.backward()
    results = [loss, factors.vector.grad, runner.estimate(dataset, *factors()), dataset.latest_measurements()]
    results += runner.by_track(dataset, *factors())
    assert all(result.device == torch.device(device) for result in results)
    statistic = score_test(runner, dataset, *factors(), constants.to(device) > 0)
    return runner.name, [*(result.cpu() for result in results), torch.tensor(statistic)]


@pytest.mark.parametrize("name", ["lidar", "doppler"])
@pytest.mark.parametrize(
    ("source", "task"), [(KALMAN_STEP["nsp"], "nsp"), (random_filter(3), "se"), (DECOMPOSING, "se")], ids=range(3)
)
@with_device
def test_scoring_and_its_gradient_stay_on_the_device(name, source, task):
    used, results = scored(source, name, task, "torch", DEVICE)
    assert used == "torch" and RAN["index_copy_"]
    assert_close(results, scored(source, name, task, "auto", "cpu")[1], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("source", "engine", "wide", "expected"),
    [
        (KALMAN_STEP["se"], "fused", 1, "fused"),
        (KALMAN_STEP["se"], "auto", 3, "fused"),
        (KALMAN_STEP["se"], "auto", 2, "torch"),
        (DECOMPOSING, "fused", 3, "torch"),
    ],
    ids=range(4),
)
@with_device
def test_data_on_the_device_gets_the_engine_that_suits_it(source, engine, wide, expected):
    with patch("ke.engines.choice.WIDE", wide):
        used, results = scored(source, "lidar", "se", engine, DEVICE)
    assert used == expected and bool(RAN["index_copy_"]) == (expected == "torch")
    assert_close(results, scored(source, "lidar", "se", "auto", "cpu")[1], rtol=1e-6, atol=1e-6)


def test_only_many_tracks_at_a_time_repay_a_gpu():
    def places(lengths):
        return [device_for(name, lengths, "cuda").type for name in ("auto", "torch", "fused")]

    many = torch.full((WIDE,), 40)
    assert places(many) == ["cuda", "cuda", "cpu"]
    assert places(many[1:]) == places(torch.tensor([100 * WIDE])) == ["cpu", "cuda", "cpu"]
    assert places(torch.cat([many, torch.tensor([4000])]))[0] == "cpu"  # it would spend its time on the long one
    assert device_for("auto", many, "cpu").type == "cpu"


@with_device
def test_a_failure_on_the_device_names_its_cause():
    system, noise, tracks = ragged("lidar")
    dataset = Dataset(system, "se", tracks.to(DEVICE))
    runner = Runner(kalman_with("R = np.linalg.cholesky(R * y[0])"), dataset, engine="torch")
    with pytest.raises(Refused, match="positive definite"):
        runner.estimate(dataset, noise)


def lidar():
    return Lidar(train_tracks=12, validation_tracks=4, test_tracks=4)


def short_log():
    return of_table(with_holes(simulated(10, 8)))


def without_truth():
    return of_table(simulated(10, 8), truth=None)


def robot():
    states, z, times, u = zip(*(models.drive(8, seed) for seed in range(10)), strict=True)
    names = [*models.PROBLEM["truth"], *models.PROBLEM["observed"], *models.PROBLEM["inputs"], "t"]
    values = np.column_stack([np.concatenate(states)[:, :2], *map(np.concatenate, (z, u, times))])
    table = dict(zip(names, values.T, strict=True)) | {"run": np.repeat(np.arange(10), 8)}
    return Custom.from_table(table, models.PROBLEM | {"track": "run", "time": "t"})


def numbers(value):
    if isinstance(value, dict):
        return [number for part in value.values() for number in numbers(part)]
    return [float(value)] if isinstance(value, float) else []


# The stand-in is slow, and further iterations or rows run no other code.
@patch.object(BFGS, "converged", property(lambda optimizer: len(optimizer.losses) > 1))
@patch.multiple("evolution.scenarios", _LONG=20, _SHORT=10)
@patch("ke.selection.held_out._FOLDS", 2)
@patch.multiple("ke.filters.fitting.wide", _DECADES=(1,), _RESTARTS=0)
def both(folder, make, data, tolerance=1e-6):
    """The module after a fit and a test with the device, which gave what the CPU gives."""
    expected = rows_of(trainer_in(folder / "cpu"), make(), data())
    trainer, module, benchmark = trainer_in(folder, **trainer_options()), make(), data()
    rows = rows_of(trainer, module, benchmark)
    assert rows.keys() == expected.keys() and not any("refused" in row for row in rows.values())
    assert numbers(rows) == pytest.approx(numbers(expected), rel=tolerance, abs=tolerance)
    write_evidence(folder, module.dataset("test", benchmark.splits.test), module.test_estimates, module.test_losses, {})
    assert {values.device.type for fitted in module.filters.values() for values in fitted.parameters} == {"cpu"}
    assert not RAN["refused"]
    trainer.save_checkpoint(folder / "last.ckpt")
    assert type(module).load_from_checkpoint(folder / "last.ckpt").filters.keys() == module.filters.keys()
    return module


def attempts(folder):
    return [json.loads(line) for line in (folder / "attempts.jsonl").read_text().splitlines()]


@with_device
def test_an_ordinary_search_leaves_the_device_alone_and_has_all_workers(tmp_path):
    stopped = patch("loky.ProcessPoolExecutor", side_effect=LookupError)
    with patch("loky.cpu_count", return_value=4), stopped as pool, pytest.raises(LookupError):
        trainer_in(tmp_path, **trainer_options()).fit(Search(**SEARCH), datamodule=lidar())
    assert pool.call_args.args == (4,)
    both(tmp_path, lambda: Search(**SEARCH), lidar)
    assert not RAN["index_copy_"] and sum(RAN.values()) < 1000  # Lightning keeps what is logged there


@pytest.mark.parametrize("kind", [KF, OKF, pytest.param(Robust, marks=pytest.mark.slow)])
@with_device
def test_ordinary_methods_run_on_the_cpu(kind, tmp_path):
    module = both(tmp_path, lambda: kind("se"), lidar)
    assert module.test_estimates[module.method].x.device.type == "cpu" and not RAN["index_copy_"]


@pytest.mark.slow
@with_device
def test_a_wide_split_is_fitted_on_the_device_and_its_sample_on_the_cpu(tmp_path):
    with patch("ke.engines.choice.WIDE", 40), patch("ke.training.module.ENOUGH_ROWS", 1200):
        module = both(tmp_path, OKF, lambda: Lidar(train_tracks=80, validation_tracks=4, test_tracks=4), 1e-3)
        assert RAN["index_copy_"] and module.held_out.train.sequences.device.type == "cpu"


@pytest.mark.slow
@pytest.mark.parametrize("data", [short_log, without_truth, robot])
@with_device
def test_a_search_on_the_device(data, tmp_path):
    """With OKF, held-out data in folds, clues, feedback, stress, calibration and the smoother."""
    with patch.object(SymbolicProposer, "reads_feedback", True):
        module = both(tmp_path, lambda: Search("se", "least_squares", engine="torch", **SEARCH), data)
    assert module.evaluator.device == module.test_estimates["ke"].x.device == torch.device(DEVICE)
    ours, theirs = ([each.get("reason") for each in attempts(folder)] for folder in (tmp_path, tmp_path / "cpu"))
    assert ours == theirs and None in ours


def wild_log():
    log = simulated(30, 8)
    log.loc[(log.t > 2) & (log.index % 7 == 0), "gps_x"] += 500
    return of_table(log)


@pytest.mark.slow
@with_device
def test_a_winner_is_polished_on_the_device(tmp_path):
    (tmp_path / "seeds").mkdir()
    (tmp_path / "seeds" / "gate.py").write_text(kalman_with("R = R * (1 + (0.001 * y @ y) ** 2)"))
    options = SEARCH | {"engine": "torch", "seed_filters": str(tmp_path / "seeds"), "candidate_budget": 1}
    module = both(tmp_path, lambda: Search("se", "least_squares", **options), wild_log)
    assert module.verdict["departures"] and module.evaluator.device == torch.device(DEVICE)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [KF, OKF, Robust, Paper])
@with_device
def test_the_methods_on_the_device(kind, tmp_path):
    def data():
        return Doppler("free", train_tracks=3, validation_tracks=2, test_tracks=2) if kind is Paper else short_log()

    module = both(tmp_path, lambda: kind("se", "torch"), data)
    assert module.test_estimates[module.method].x.device == torch.device(DEVICE)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "data"), [(LSTM, short_log), (KalmanNet, short_log), (KalmanNet, robot)])
@with_device
def test_a_network_uses_the_device_and_the_filters_beside_it_do_not(kind, data, tmp_path):
    def make():
        module = kind("se", **{"hidden_size": 8, "layers": 1} if kind is LSTM else {"input_width": 1, "gain_width": 1})
        module.steps_per_epoch = 2
        return module

    module = both(tmp_path, make, data, 1e-3)
    assert module.test_estimates[module.method].x.device == torch.device(DEVICE) and not RAN["index_copy_"]
