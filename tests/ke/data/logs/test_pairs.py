"""Measurements and truth in two files, on two clocks."""

import shutil

import numpy as np
import pandas as pd
import pytest

from ke.cli.main import main
from ke.data.custom import Custom
from ke.data.logs.pairs import interpolated
from ke.errors import InputError
from tests.own_logs import parts

START = 1_700_000_000
PROBLEM = {"readings_file": "sensor*.csv", "truth_file": "truth*.csv", "time": "t", "time_unit": "s"}
PROBLEM |= {
    "truth_time": "millis",
    "truth_time_unit": "ms",
    "truth": ["x"],
    "observed": ["x"],
    "motion": "constant_velocity",
}


def write(folder, run, name="", late=0.0):
    """The truth is 100 run + 3 t, has a hole from 10 to 14, and ends at 27.9."""
    t, survey = np.arange(30) + 0.25, np.arange(0, 28, 0.3)
    survey = survey[(survey < 10) | (survey > 14)]
    folder.mkdir(exist_ok=True)
    measured = 100 * run + 3 * t + np.random.default_rng(run).normal(size=30)
    pd.DataFrame({"t": START + t, "x": measured}).to_csv(folder / f"sensor{name}.csv", index=False)
    truth = {"millis": np.rint(1000 * (START + survey + late)).astype(int), "x": 100 * run + 3 * survey}
    pd.DataFrame(truth).to_csv(folder / f"truth{name}.csv", index=False)


@pytest.mark.parametrize("in_folders", [True, False])
def test_each_pair_is_a_track_with_its_truth_at_the_measurements_times(tmp_path, in_folders):
    for run in range(6):
        write(tmp_path / f"run {run}" if in_folders else tmp_path, run, "" if in_folders else f"_{run}")
    benchmark = Custom(tmp_path, PROBLEM)
    benchmark.check_task("se")
    assert "In 6 pairs of files, the truth covers 144 of 180 rows (80.0%)" in benchmark.splits.note
    states = np.concatenate([part.states[:, 0].reshape(-1, 30) for part in parts(benchmark)])
    t = np.arange(30) + 0.25
    expected = 100 * np.arange(6)[:, None] + np.where((abs(t - 12) < 2) | (t > 28), np.nan, 3 * t)
    np.testing.assert_allclose(states[states[:, 0].argsort()], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("readings", "truth", "pattern", "alone"),
    [
        (["sensor_1", "sensor_2"], "truth_1", "truth*", 1),
        (["sensor", "sensor_2"], "truth", "truth*", 1),
        (["sensor_1_a", "sensor_1_b", "sensor_2_a"], "truth_1", "truth_*", 1),
        (["a/sensor_1", "a/sensor_2"], "a/truth_1", "truth*", 1),
        (["sensor_1", "sensor_2"], "truth", "truth*", 0),
        (["sensor_1", "sensor_2"], "truth_1", "truth_1", 0),
        (["a/sensor_093001"], "a/truth_093004", "truth*", 0),
    ],
)
def test_a_lone_truth_file_serves_its_folder_but_for_other_runs(tmp_path, readings, truth, pattern, alone):
    write(tmp_path, 0)
    logs = tmp_path / "logs"
    (logs / "a").mkdir(parents=True)
    for name in readings:
        shutil.copy(tmp_path / "sensor.csv", logs / f"{name}.csv")
    shutil.copy(tmp_path / "truth.csv", logs / f"{truth}.csv")
    patterns = {
        "readings_file": "sensor_*_*.csv" if len(readings) == 3 else "sensor*.csv",
        "truth_file": f"{pattern}.csv",
    }
    note = Custom(logs, PROBLEM | patterns).splits.note
    assert f"covers {24 * (len(readings) - alone)} of" in note
    assert ("there is no truth file for" in note) == bool(alone)


def test_the_truth_of_another_run_alone_is_refused(tmp_path):
    write(tmp_path, 0, "_1")
    (tmp_path / "sensor_1.csv").rename(tmp_path / "sensor_2.csv")
    with pytest.raises(InputError, match=r"stand for other runs.*give its entire name as truth_file"):
        Custom(tmp_path, PROBLEM).load()


def test_both_files_may_hold_many_tracks(tmp_path):
    ship, t = np.divmod(np.arange(180), 30)
    pd.DataFrame({"ship": ship, "t": t + 0.5, "x": ship * (t + np.sin(t))}).to_csv(tmp_path / "sensor.csv")
    pd.DataFrame({"ship": ship, "millis": 1000 * t, "x": ship * t})[::-1].to_csv(tmp_path / "truth.csv")
    states = np.concatenate(
        [part.states[:, 0].reshape(-1, 30) for part in parts(Custom(tmp_path, PROBLEM | {"track": "ship"}))]
    )
    np.testing.assert_allclose(np.sort(states[:, 10]), 10.5 * np.arange(6))


def test_angles_go_the_short_way_and_an_empty_cell_is_bridged_like_a_dropped_row():
    values = np.array([[350, 0], [10, np.nan], [30, 4], [50, 6], [70, 8]], float)
    found = interpolated(np.array([-0.1, 0.25, 1.5, 4]), np.arange(5.0), values, np.array([360, 0]))
    np.testing.assert_allclose(found, [[np.nan, np.nan], [355, 0.5], [20, 3], [70, 8]])


def test_times_that_do_not_overlap_are_refused_with_both_ranges_or_named_if_others_do(tmp_path):
    write(tmp_path / "a", 0, late=3600)
    with pytest.raises(InputError, match=r"sensor.csv runs from 1700000000.25 to 1700000029.25 s.*from 1700003600 to"):
        Custom(tmp_path, PROBLEM).load()
    write(tmp_path / "b", 1)
    assert "Warning: in 1 of the pairs the times do not overlap" in Custom(tmp_path, PROBLEM).splits.note


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"truth_file": "truht.csv"}, "no file like 'truht.csv'. Did you mean 'truth.csv'"),
        ({"readings_file": None}, "readings_file is missing, which truth_file needs"),
        ({"truth_file": None}, "truth_time is for a truth in files of its own"),
        ({"time_unit": None}, "have no unit.*set time_unit"),
        ({"truth": ["y"]}, "truth.csv has no column 'y'"),
    ],
)
def test_a_mistake_is_named(tmp_path, changes, message):
    write(tmp_path, 0)
    with pytest.raises(InputError, match=message):
        Custom(tmp_path, PROBLEM | changes).load()


@pytest.mark.parametrize(("task", "truth"), [("se", ["x"]), ("nsp", ["x"]), ("se", None)])
def test_a_truth_file_is_never_taken_for_a_second_track(tmp_path, task, truth):
    write(tmp_path, 0)
    benchmark = Custom(tmp_path, {"time": "t", "truth": truth, "observed": ["x"], "motion": "constant_velocity"})
    with pytest.raises(InputError, match=r"truth.csv looks like the truth.*readings_file and truth_file"):
        benchmark.check_task(task)
        benchmark.load()


def test_the_draft_of_a_folder_runs_and_apply_reads_only_its_measurements(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "logs").mkdir()
    for run in range(6):
        write(tmp_path / "logs", run, f"_{run}")
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "--data.path", "logs"])
    (tmp_path / "p.yaml").write_text(capsys.readouterr().out)
    main("fit --method kf --task se --data.path logs --data.problem p.yaml --out run --trainer.logger false".split())
    assert "covers 144 of 180 rows" in capsys.readouterr().out
    main("apply logs --ckpt_path run/checkpoints/best.ckpt --out x.csv".split())
    assert len(pd.read_csv("x.csv")) == 180
    (tmp_path / "new").mkdir()
    (tmp_path / "logs/sensor_0.csv").rename("new/monday.csv")
    main("apply new --ckpt_path run/checkpoints/best.ckpt --out x.csv".split())
    assert len(pd.read_csv("x.csv")) == 30


def test_the_published_uwb_runs_have_the_errors_of_their_joined_table(shared):
    folder = shared / "field/uwb"
    tracks = parts(Custom(folder / "published", folder / "published.yaml"))
    ours = np.concatenate([(part.states[:, :2] - part.observations).square().sum(1) for part in tracks])
    table = pd.read_csv(folder / "tracks.csv")
    assert np.nanmean(ours) == pytest.approx(
        ((table.x - table.uwb_x) ** 2 + (table.y - table.uwb_y) ** 2).mean(), rel=1e-3
    )
