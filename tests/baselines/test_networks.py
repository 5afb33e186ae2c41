"""KalmanNet and the LSTM, against published counts, NumPy and what any filter must obey."""

import json
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from lightning import Callback

import ke
from baselines.kalmannet import KalmanNet
from baselines.lstm import LSTM
from baselines.networks.gain import Gain
from baselines.networks.windows import Windows
from ke.cli.main import main
from ke.data.custom import Custom
from ke.data.tracks import Tracks
from ke.filters.dataset import Dataset
from ke.paths import CONF
from tests import oracle
from tests.ke.training.runs import ended, started, two_ranks
from tests.problems import ragged, small_lidar
from tests.training import rows_of, trainer_in

KEPT = Path(__file__).parents[1] / "kept" / "format-1" / "networks"
SMALL = {LSTM: {"hidden_size": 16, "layers": 1}, KalmanNet: {"input_width": 2, "gain_width": 2}}
NETWORKS = pytest.mark.parametrize("kind", SMALL)
TASKS = pytest.mark.parametrize("task", ["se", "nsp"])


def small(kind, task="nsp", steps=4, **settings):
    module = kind(task, **SMALL[kind] | settings)
    module.steps_per_epoch = steps
    return module


def untrained(kind, task, name, shaken=True):
    """A network and ragged tracks with gaps. The last layer starts at zero, which would hide the others."""
    system, noise, tracks = ragged(name)
    module, dataset = small(kind, task), Dataset(system, task, tracks)
    torch.manual_seed(0)
    network = module.build(system)
    network.adapt(dataset, noise)
    for weight in network.parameters() if shaken else []:
        weight.data += 0.05 * torch.randn_like(weight)
    return network, dataset


def messy_log(scale=1.0, offset=0.0):
    """Uneven time, measurements that are missing in part or whole, and gaps in the truth."""
    rng = np.random.default_rng(0)
    time = [np.cumsum(rng.choice([0.05, 0.1, 0.1, 0.2, 0.5], rng.integers(8, 20))) for _ in range(60)]
    truth = [rng.normal(0, 30, 2) + np.outer(t, rng.normal(0, 20, 2)) for t in time]
    observed = [np.where(rng.random(x.shape) < 0.2, np.nan, x + rng.normal(size=x.shape)) for x in truth]
    truth = [np.where(rng.random((len(x), 1)) < 0.05, np.nan, x) for x in truth]
    truth, observed = ([x * scale + offset for x in part] for part in (truth, observed))
    return Custom.from_arrays(truth, observed, "constant_velocity", time)


@pytest.mark.parametrize(("n", "m", "count"), [(2, 2, 5_208), (6, 4, 187_788)])
def test_kalmannet_has_the_published_size(n, m, count):
    settings = KalmanNet().hparams
    assert sum(weight.numel() for weight in Gain(n, m, settings.input_width, settings.gain_width).parameters()) == count


@TASKS
def test_kalmannet_is_a_kalman_filter_with_another_gain(task):
    network, dataset = untrained(KalmanNet, task, "lidar", shaken=False)
    gain = (network.first_gain * network.state_scale[:, None] / network.reading_scale).numpy()
    F, H, expected = np.array(dataset.system.F), np.array(dataset.system.H), []
    for _, measurements in oracle.split(dataset.tracks):
        x, gap = H.T @ measurements[0], 0
        for t, z in enumerate(measurements):
            x, gap = F @ x if t else x, gap + 1
            if not np.isnan(z).any():
                x, gap = x + gain @ (z - H @ x) / [1, 1, gap, gap], 0
            expected.append(F @ x if task == "nsp" else x)
    np.testing.assert_allclose(network.estimate(dataset), expected, rtol=1e-9, atol=1e-9)


@NETWORKS
@TASKS
@pytest.mark.parametrize("name", ["lidar", "doppler"])
def test_an_estimate_depends_on_the_earlier_measurements_of_its_own_track_alone(kind, task, name):
    network, dataset = untrained(kind, task, name)
    tracks, together = dataset.tracks, network.estimate(dataset)
    assert together.isfinite().all()
    for track, steps in enumerate([1, 2, 5, 9, 20]):
        alone = tracks.select([track]).head(steps)
        alone.states = torch.full_like(alone.states, torch.nan)
        expected = together[tracks.starts[track] :][:steps]
        torch.testing.assert_close(network.estimate(replace(dataset, tracks=alone)), expected, rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("seed", range(5))
def test_a_pass_counts_each_row_once_however_it_is_shared(seed):
    rng = np.random.default_rng(seed)
    tracks = Tracks.from_arrays((np.zeros((steps, 1)),) * 2 for steps in rng.integers(1, 90, 12))
    window, ranks = int(rng.integers(2, 30)), int(rng.integers(1, 6))
    windows = Windows(tracks, window, 60, seed)
    batches = [windows.minibatch(step, rank, ranks) for step in range(len(windows)) for rank in range(ranks)]
    counted = torch.cat([batch.rows[batch.counted] for batch in batches])
    assert sorted(counted.tolist()) == list(range(len(tracks.states)))
    for batch in batches:
        assert len(batch.rows) <= max(1.5 * window, 3)
        assert (tracks.track_of_row[batch.rows] == tracks.track_of_row[batch.rows[0]]).all()


@pytest.mark.slow
@NETWORKS
def test_it_learns_from_a_messy_log_in_any_units(kind, tmp_path):
    errors = []
    for scale, offset in (1.0, 5e3), (1e3, 5e9):
        module = small(kind, steps=10)
        rows = rows_of(trainer_in(tmp_path, epochs=3), module, messy_log(scale, offset))
        assert module.system.timed and module.system.partial and module.progress["best_epoch"] > 0
        errors.append(rows[module.method]["rmse"] / scale)
        assert errors[-1] < 0.85 * rows["obs"]["rmse"] / scale
    assert errors[0] == pytest.approx(errors[1], rel=0.01)


def test_an_outlier_in_training_leaves_the_start_of_the_lstm_as_it_was():
    data, errors = small_lidar(), []
    clean = Dataset(data.system, "nsp", data.splits.validation)
    for outlier in 0.0, 1e4:
        data.splits.train.observations[10] += outlier
        network = small(LSTM).build(data.system)
        network.adapt(Dataset(data.system, "nsp", data.splits.train), None)
        errors.append(clean.squared_errors(network.estimate(clean)).mean().sqrt().item())
    assert errors[1] < 1.3 * errors[0]


class Spoil(Callback):
    """Changes the weights at the start of the second epoch."""

    def __init__(self, amount):
        self.amount = amount

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 1:
            self.best = module.progress["validation_rmse"]
            for weight in module.network.parameters():
                weight.data += self.amount


def test_it_stops_early_and_reports_its_best_epoch(tmp_path):
    module, data, spoil = small(LSTM, patience=2), small_lidar(), Spoil(3.0)
    trainer = trainer_in(tmp_path, epochs=20, callbacks=[spoil])
    trainer.fit(module, datamodule=data)
    assert (trainer.current_epoch, module.progress["best_epoch"]) == (3, 1)
    validation = data.splits.validation
    errors = (module(validation)[:-1] - validation.states[1:])[validation.time_of_row[1:] > 0, :2]
    assert errors.square().sum(1).mean().sqrt().item() == pytest.approx(spoil.best, rel=1e-12)


def quietly(folder, *words):
    return [*map(str, words), f"--out={folder}", "--trainer.logger=false", "--trainer.enable_progress_bar=false"]


def command(folder, *words):
    main(quietly(folder, *words))
    return json.loads((folder / "results.json").read_text())


def fit(kind):
    sizes = [f"--model.{name}={value}" for name, value in SMALL[kind].items()]
    data = ["--benchmark=lidar", *(f"--data.{split}_tracks=20" for split in ("train", "validation", "test"))]
    return ["fit", "--method", kind.method, *sizes, *data, "--trainer.limit_train_batches=3", "--trainer.max_epochs=2"]


def test_a_loss_that_is_not_finite_stops_the_run_and_keeps_the_best(tmp_path, monkeypatch, capsys):
    spoil = Spoil(torch.nan)
    monkeypatch.setattr(LSTM, "configure_callbacks", lambda self: [spoil])
    with pytest.raises(SystemExit, match="2"):
        command(tmp_path, *fit(LSTM))
    best = tmp_path / "checkpoints" / "best.ckpt"
    error = capsys.readouterr().err
    assert "not finite at step 4" in error and "learning_rate" in error and str(best) in error
    assert command(tmp_path, "test", "--ckpt_path", str(best))["network"]["validation_rmse"] == spoil.best


@NETWORKS
@pytest.mark.parametrize("setting", [{"learning_rate": float("nan")}, {"window": 0}, {"weight_decay": -1.0}])
def test_a_bad_setting_is_named(kind, setting):
    with pytest.raises(ke.InputError, match=next(iter(setting))):
        kind(**setting)


@pytest.mark.slow
def test_two_ranks_arrive_where_one_does(tmp_path):
    words = [*fit(KalmanNet), "--model.batch_rows=100"]  # three tracks or so, which two ranks share unevenly
    line = shlex.join(quietly(tmp_path / "two", *words, "--trainer.accelerator=cpu"))
    ranks = [started(line, tmp_path / f"{rank['RANK']}.log", **rank) for rank in two_ranks("torchrun")]
    assert ended(*ranks) == [0, 0]
    one, two = command(tmp_path / "one", *words), json.loads((tmp_path / "two" / "results.json").read_text())
    assert one["network"]["best_epoch"] > 0 and two["network"] == pytest.approx(one["network"], rel=1e-6)
    assert two["rows"]["kalmannet"]["rmse"] == pytest.approx(one["rows"]["kalmannet"]["rmse"], rel=1e-6)


@NETWORKS
def test_a_kept_checkpoint_gives_its_figures_and_goes_on_at_a_new_rate(kind, tmp_path):
    path, expected = KEPT / f"{kind.method}.ckpt", json.loads((KEPT / "test_rmse.json").read_text())[kind.method]
    rows = command(tmp_path, "test", "--ckpt_path", path)["rows"]
    assert {name: row["rmse"] for name, row in rows.items()} == pytest.approx(expected, rel=1e-5)

    module = kind.load_from_checkpoint(path, weights_only=True, learning_rate=1e-6)
    before = torch.nn.utils.parameters_to_vector(module.network.parameters()).detach()
    trainer = trainer_in(tmp_path, epochs=3, limit_train_batches=3)
    trainer.fit(module, datamodule=small_lidar(20), ckpt_path=path, weights_only=True)
    moved = (torch.nn.utils.parameters_to_vector(module.network.parameters()) - before).abs().max()
    assert trainer.global_step == 9 and 0 < moved < 1e-5


def test_weights_that_do_not_fit_are_refused(tmp_path):
    checkpoint = torch.load(KEPT / "lstm.ckpt", weights_only=True)
    checkpoint["hyper_parameters"]["hidden_size"] += 1
    torch.save(checkpoint, tmp_path / "other.ckpt")
    with pytest.raises(ke.InputError, match="weights do not fit"):
        LSTM.load_from_checkpoint(tmp_path / "other.ckpt", weights_only=True)


@pytest.mark.parametrize("line", ["score a.py", "export --to numpy --out b.py", "apply a.csv --out b.csv"])
def test_what_needs_a_filter_step_says_so(line, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text("x,y\n1,2\n")
    with pytest.raises(SystemExit, match="2"):
        main([*line.split(), "--ckpt_path", str(KEPT / "lstm.ckpt")])
    assert "holds a network" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


@NETWORKS
def test_the_command_of_a_sweep_sets_what_it_varies(kind, capsys):
    sweep = yaml.safe_load((CONF / "sweeps" / f"{kind.method}.yaml").read_text())
    chosen = {name: (space.get("values") or [space["min"]])[-1] for name, space in sweep["parameters"].items()}
    with pytest.raises(SystemExit):
        main([*sweep["command"][2:-1], *(f"--{name}={value}" for name, value in chosen.items()), "--print_config"])
    config = yaml.safe_load(capsys.readouterr().out)
    sections = {"model": config["model"]["init_args"], "trainer": config["trainer"]}
    assert {name: sections[name.split(".")[0]][name.split(".")[1]] for name in chosen} == chosen
