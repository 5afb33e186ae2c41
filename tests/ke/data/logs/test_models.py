"""Problems with inputs, angles, components without truth and a model, from the files to the checkpoint."""

import json
import random
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import ke
from baselines.kalmannet import KalmanNet
from baselines.lstm import LSTM
from baselines.okf import OKF
from evolution.clues import clues_in
from evolution.prompts import Prompter
from evolution.proposers.base import Parent, Problem, Request
from evolution.proposers.symbolic import SymbolicProposer
from evolution.syntax.program import Program, reads
from ke.cli.main import main
from ke.data.custom import Custom
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.kalman import KALMAN_STEP
from ke.filters.runner import Runner
from tests.models import PROBLEM, ROBOT, drive
from tests.training import rows_of, trainer_in

KEYS = PROBLEM | {"track": "run", "time": "t"}
COLUMNS = [*PROBLEM["state"], *PROBLEM["observed"], "t", *PROBLEM["inputs"]]
LOG = pd.concat(pd.DataFrame(np.column_stack(drive(40, run)), columns=COLUMNS).assign(run=run) for run in range(10))
LINE = {"track": "run", "time": "t", "truth": "x", "observed": "z"}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LOG.to_csv("log.csv", index=False)
    Path("given").mkdir()


def benchmark(source=ROBOT, **keys):
    Path("given/robot.py").write_text(source)
    Path("given/problem.yaml").write_text(yaml.safe_dump(KEYS | {"model": "robot.py"} | keys))
    return Custom("log.csv", "given/problem.yaml")


def table(**columns):
    run, t = np.indices(next(iter(columns.values())).shape)
    return {name: values.ravel() for name, values in (columns | {"run": run, "t": t}).items()}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("u[0], -DRAG", "-DRAG", "line 8: ValueError: shape mismatch"),
        (", 3, 1.5]", ", 3]", r"line 17: `start` returns shape \(3,\), but the state has shape \(4,\)"),
        ("- x[2]]", "- x[2], 0]", r"line 13: `sensor` returns shape \(3,\), but the measurement has shape \(2,\)"),
        ("u[0], -", "u[3], -", r"line 8: IndexError.* u is \[gyro, beacon_east, beacon_north\]"),
        ("u[0], -", "gyro, -", r"line 8: `gyro` is not defined.* u is \[gyro"),
        (
            "away = u[1:]",
            "away = np.sqrt(-u[1:] ** 2)",
            r"line 12: `sensor` is not finite .* \(log.csv, row 2\), where x",
        ),
        ("3, 1.5]", "3, 1 / (0 * z[0])]", r"line 17: `start` is not finite .* \(log.csv, row 2\)"),
        ("speed**2", "math.log(-speed)", "line 8: `motion` fails with ValueError: math domain error"),
        ("sensor(x, u)", "sensor(x, u, y)", "line 11: `sensor` must take x, u"),
        ("def sensor", "def senser", "line 11: nothing calls `senser`: did you mean `sensor`"),
        ("    return x + dt", "    x + dt", "line 6: `motion` must return an array"),
        ("import numpy as np", "import os", "line 1: the import of `os` is not allowed"),
        ("DRAG = 0.05", "DRAG = open('ran', 'w')", "line 3: `open` is not allowed"),
    ],
)
def test_a_mistake_in_the_model_has_its_file_line_and_cause(old, new, message):
    with pytest.raises(ke.InputError, match=f"^given/robot.py, {message}"):
        benchmark(ROBOT.replace(old, new)).load()
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": "other.py"}, "no model file given/other.py"),
        ({"inputs": ["gyro", "beacon_east", "beacon_west"]}, "no column 'beacon_west'"),
        ({"inputs": ["east", "beacon_east", "beacon_north"]}, "both truth and an input"),
        ({"radians": ["headng"]}, "Did you mean 'heading'"),
        ({"degrees": ["bearing"]}, "both radians and degrees"),
        ({"score": ["speed"]}, "speed, which has no truth"),
        ({"truth": ["north", "east"]}, "first components of the state in order"),
    ],
)
def test_a_mistake_in_the_keys(keys, message):
    with pytest.raises(ke.InputError, match=message):
        benchmark(**keys).load()


@pytest.mark.slow
def test_a_mangled_model_runs_or_gets_one_line():
    words = "None 0 0.0 -1 1e308 x u z dt () [] x[0] np.nan * / @ ** , : if for np.eye(4) x.T u[0] -".split()
    rng, verdicts = random.Random(0), []
    for _ in range(150):
        tokens = re.findall(r"\d+\.\d+|\w+|\s+|.", ROBOT)
        tokens[rng.choice([i for i, token in enumerate(tokens) if token.strip() and i > 5])] = rng.choice(words)
        try:
            data = benchmark("".join(tokens))
            Fitted.kalman(data.system, "se", data.splits.train).estimate(Dataset(data.system, "se", data.splits.test))
            verdicts.append("ran")
        except ke.InputError as error:
            assert "\n" not in str(error)
            verdicts.append("refused")
    assert min(map(verdicts.count, ("ran", "refused"))) > 3


def test_a_jacobian_that_is_too_large_is_refused():
    heavy = "    A = np.outer(np.tile(x, 16), np.tile(x, 16))\n    for _ in range(30):\n        A = np.sin(A) * A\n"
    with pytest.raises(ke.InputError, match=r"robot.py, line \d+: one step does too much work"):
        benchmark(ROBOT.replace("    return x + dt", f"{heavy}    return A.sum() + x + dt")).load()


def test_an_operation_that_makes_the_fit_slow_is_named_unless_it_is_in_the_start():
    slow = "np.linalg.pinv(np.outer([DRAG, 1], [1]))[0, 0]"
    assert "robot.py, line 8 needs pinv" in benchmark(ROBOT.replace("-DRAG", f"-{slow}")).splits.note
    assert "Warning" not in benchmark(ROBOT.replace("1.5]", f"{slow}]")).splits.note


def test_a_mistake_stops_the_command_before_it_leaves_a_folder(capsys):
    benchmark(ROBOT.replace("u[0], -", "u[3], -"))
    with pytest.raises(SystemExit, match="2"):
        main("fit --benchmark custom --data.path log.csv --data.problem given/problem.yaml --out run".split())
    assert len(capsys.readouterr().err.splitlines()) == 1 and not Path("run").exists()


def test_a_wrong_constant_is_fitted_and_shown_and_the_checkpoint_needs_no_file(capsys):
    benchmark(ROBOT.replace("0.05", "0.3"))
    flags = "--benchmark custom --data.path log.csv --data.problem given/problem.yaml --trainer.logger false"
    main(f"fit --method okf --task se {flags} --trainer.max_epochs 2 --out run".split())
    rows = json.loads(Path("run/results.json").read_text())["rows"]
    drag, full = (rows[name]["model_constants"][0] for name in ("okf", "okf_full"))
    assert (drag["line"], drag["written"]) == (3, 0.3) and drag["fitted"] == pytest.approx(0.05, abs=0.03)
    assert f"0.3{drag['fitted']:11.5g}{full['fitted']:11.5g}     3  DRAG = 0.3" in capsys.readouterr().out

    Path("given/robot.py").unlink()
    for command in (
        "test --trainer.logger false --out again",
        "apply log.csv --out x.csv",
        "fit --trainer.max_epochs 3",
    ):
        main([*command.split(), "--ckpt_path", "run/checkpoints/last.ckpt"])
        if "apply" in command:
            last = LOG[LOG.run == 9]
            f = ke.load("run/checkpoints/last.ckpt")
            expected = f.run(last[PROBLEM["observed"]], last.t, last[PROBLEM["inputs"]])
            np.testing.assert_allclose(pd.read_csv("x.csv")[PROBLEM["state"]].tail(40), expected, atol=1e-9)
    assert json.loads(Path("again/results.json").read_text())["rows"] == rows
    main(["report", "run"])
    assert "3: DRAG = 0.3" in Path("run/report.html").read_text()


def test_a_run_does_not_go_on_with_another_model(tmp_path):
    okf = OKF("se")
    trainer_in(tmp_path).fit(okf, datamodule=benchmark())
    trainer_in(tmp_path).test(okf, datamodule=benchmark(f"# A comment\n{ROBOT}"), verbose=False)
    with pytest.raises(ke.InputError, match="other values in the model"):
        trainer_in(tmp_path).fit(okf, datamodule=benchmark(ROBOT.replace("0.05", "0.06")))


@pytest.mark.parametrize("lowest", [0, -180])
def test_an_angle_is_filtered_as_if_it_had_no_seam(tmp_path, lowest):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 360, (10, 1)) + rng.normal(0, 12, (10, 1)) * np.arange(60) + rng.normal(size=(10, 60)).cumsum(1)
    z, keys = x + rng.normal(0, 3, x.shape), LINE | {"motion": "constant_velocity"}
    straight = Custom.from_table(table(x=x, z=z), keys)
    circular = Custom.from_table(table(x=(x - lowest) % 360 + lowest, z=z % 360), keys | {"degrees": "x, z"})
    modules = OKF("se"), OKF("se")
    rows = [rows_of(trainer_in(tmp_path), *pair) for pair in zip(modules, (straight, circular), strict=True)]
    for name in ("obs", "kf", "okf"):
        assert rows[1][name]["rmse"] == pytest.approx(rows[0][name]["rmse"], rel=1e-5)
    assert rows[1]["okf"]["covariance"] == pytest.approx(rows[0]["okf"]["covariance"], rel=1e-3)
    angles = modules[1].test_estimates["okf"].x[:, 0]
    assert lowest <= angles.min() < angles.max() < lowest + 360
    with pytest.raises(ke.InputError, match="z measures x, so list both"):
        Custom.from_table(table(x=x, z=z), keys | {"degrees": "z"}).load()


def test_a_bias_without_truth_is_estimated(tmp_path):
    rng = np.random.default_rng(0)
    rate, bias = rng.normal(size=(20, 80)), rng.normal(size=(20, 1))
    x = rate.cumsum(1)
    log = table(x=x, z=x + rng.normal(0, 3, x.shape), gyro=rate + bias)
    model = "def motion(x, u, dt):\n    return np.array([x[0] + dt * (u[0] - x[1]), x[1]])\n"
    data, okf = Custom.from_table(log, LINE | {"inputs": "gyro", "state": "x, bias", "model": model}), OKF("se")
    rows = rows_of(trainer_in(tmp_path, 5), okf, data)
    assert "No truth for bias" in data.splits.note and rows["okf"]["rmse"] < 0.45 * rows["obs"]["rmse"]
    test = data.splits.test
    last = test.starts + test.lengths - 1
    true_bias = test.inputs[last, 0] - (test.states[last, 0] - test.states[last - 1, 0])
    np.testing.assert_allclose(okf.test_estimates["okf"].x[last, 1], true_bias, atol=0.05)


def test_where_train_misleads_the_prior_limits_the_harm_and_held_out_data_shows_it(tmp_path):
    """In train, only one of the two axes ever moves."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 6, 100)).cumsum(2)
    y[:2] *= 0.3 * (np.arange(100) == 50)
    log = table(x=x, y=y, zx=x + rng.normal(size=x.shape), zy=y + rng.normal(size=x.shape))
    log["part"] = np.repeat(["train", "validation", "test"], 200)
    keys = LINE | {
        "truth": "x, y",
        "observed": "zx, zy",
        "split": "part",
        "model": "def motion(x, u, dt):\n    return x\n",
    }
    module = OKF("se")
    rows = rows_of(trainer_in(tmp_path, 5), module, Custom.from_table(log, keys))
    assert rows["okf"]["rmse"] < 0.6 * rows["okf_full"]["rmse"] and module.advice["preferred"] == "kf"


def test_empty_inputs_and_dropped_rows_never_take_a_later_value():
    t = np.array([0, 1, 2, 3, 6, *range(7, 40)])
    log = pd.DataFrame({"t": t, "x": np.sin(t), "z": np.sin(t) + 0.1 * np.cos(9 * t), "a": 1.0 * t})
    log.loc[[0, 2], "a"] = np.nan
    keys = {"time": "t", "truth": "x", "observed": "z", "inputs": "a", "motion": {"F": [[0.9]], "H": [[1]]}}
    assert Custom.from_table(log, keys).splits.train.inputs[:7, 0].tolist() == [1, 1, 3, 3, 3, 6, 7]


def test_what_a_model_leaves_out_comes_from_the_named_motion():
    sensor = "def sensor(x, u):\n    return x[:2] + x[4]\n"
    keys = {"observed": ["range", "bearing"], "radians": None, "state": ["east", "north", "ve", "vn", "offset"]}
    data = benchmark(sensor, motion="constant_velocity", **keys)
    assert np.array_equal(data.system.F, np.eye(5) + np.diag([0.5, 0.5, 0], 2))
    assert data.splits.train.has_truth.any(0).tolist() == [True] * 4 + [False]
    assert np.array_equal(data.system.H, [[1, 0, 0, 0, 1], [0, 1, 0, 0, 1]])


@pytest.mark.parametrize(("factor", "floating"), [("", (0,)), ("1.0 * ", ())])
def test_the_origin_is_free_only_if_no_fitted_constant_can_tie_it_down(factor, floating):
    x = np.random.default_rng(0).normal(size=(6, 30)).cumsum(1)
    keys = LINE | {"model": f"def motion(x, u, dt):\n    return {factor}x + 0.1 * dt\n", "origin": "arbitrary"}
    assert Custom.from_table(table(x=x, z=x + np.cos(99 * x)), keys).system.floating == floating


@pytest.mark.slow
@pytest.mark.parametrize("task", ["se", "nsp"])
@pytest.mark.parametrize("network", [LSTM, KalmanNet])
@pytest.mark.parametrize("with_model", [True, False])
def test_a_network_reads_the_inputs_up_to_its_row_and_no_later(tmp_path, network, task, with_model):
    linear = {"model": None, "state": None, "motion": "constant_velocity", "truth": "heading", "observed": "bearing"}
    data, module = benchmark() if with_model else benchmark(**linear), network(task, batch_rows=120)
    module.steps_per_epoch = 3
    assert np.isfinite(rows_of(trainer_in(tmp_path), module, data)[module.method]["rmse"])
    track = data.splits.test.select([0])
    before = module.network.estimate(Dataset(data.system, task, track))
    track.inputs[20:, 0] += 1
    after = module.network.estimate(Dataset(data.system, task, track))
    assert before[:20].equal(after[:20]) and not before[20:].equal(after[20:])


def test_kalmannet_starts_as_the_ekf(tmp_path):
    data, module = benchmark(), KalmanNet("se", learning_rate=1e-12)
    module.steps_per_epoch = 1
    rows = rows_of(trainer_in(tmp_path), module, data)
    assert rows["kalmannet"]["rmse"] == pytest.approx(rows["kf"]["rmse"], rel=0.01)


def test_both_kinds_of_proposer_know_of_the_inputs():
    data = benchmark()
    clues = clues_in(Dataset(data.system, "se", data.splits.train))
    problem = Problem(data.description, data.system, "se", 8, True, 30, gaps=True, clues=clues)
    request = Request((Parent(KALMAN_STEP["se"], 1.0),), 40, 0)
    text = Prompter().prompt(problem, request).text
    for words in (ROBOT.strip(), "u are [gyro, beacon_east, beacon_north]", "`seen`", "no truth for heading, speed"):
        assert words in text
    (reply,) = SymbolicProposer().propose(problem, [request])
    asking = [source for source in reply.sources if "u" in Program(source).keywords]
    assert asking and all(("u" in reads(Program(source).function)) == (source in asking) for source in reply.sources)
    assert Runner(asking[0], Dataset(data.system, "se", data.splits.train), engine="torch")
