import csv
import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import ke
from ke.checkpoint_file import FORMAT, KEY
from ke.cli.apply import filtering
from ke.cli.main import main
from ke.filters.fitted import Fitted
from tests.own_logs import of_table, simulated

READING, STATE = ["gps_x", "gps_y"], ["x", "y", "x_velocity", "y_velocity"]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def checkpoint(task, edit=lambda source: source, **changes):
    benchmark = of_table(simulated(), **changes)
    fitted = Fitted.kalman(benchmark.system, task, benchmark.splits.train)
    fitted = replace(fitted, source=edit(fitted.source), calibration=(2.0, 3.0, 1.0, 1.0))
    ours = {"format": FORMAT, "method": "kf", "benchmark": "custom", "data": [], "filters": {"kf": fitted.to_dict()}}
    lightnings = {"pytorch-lightning_version": "2.6.0", "global_step": 0, "state_dict": {}}
    torch.save({KEY: ours, "Custom": benchmark.state_dict(), **lightnings}, "kf.ckpt")
    return "kf.ckpt"


def measurements():
    rng, log = np.random.default_rng(1), simulated(7, 12, seed=1).drop(columns=["x", "y"])
    log["t"] = rng.uniform(0.3, 3, len(log)).cumsum().round(2)
    log[READING] = log[READING].mask(rng.random((len(log), 2)) < 0.3)
    log.loc[log.run == "run 5", "gps_y"] = np.nan
    log.loc[83, ["run", *READING]] = "alone", 1.0, 2.0
    return log.sample(frac=1, random_state=0).reset_index(drop=True)


def applied(name, log, *flags, out="out.csv"):
    log.to_csv("in.csv", index=False)
    main(["apply", "--ckpt_path", name, "in.csv", "--out", out, *flags])
    return pd.read_parquet(out) if out.endswith("parquet") else pd.read_csv(out)


def refusal(capsys, *arguments, **options):
    with pytest.raises(SystemExit, match="2"):
        applied(*arguments, **options)
    assert not [name for name in os.listdir() if "out" in name]
    return capsys.readouterr().err


@pytest.mark.parametrize("task", ["se", "nsp"])
def test_each_track_gets_what_the_loaded_filter_gives(task, monkeypatch):
    monkeypatch.setattr(filtering, "_BATCH", 400)
    log, f = measurements(), ke.load(checkpoint(task))
    result, names = applied("kf.ckpt", log), [f"next_{name}" if task == "nsp" else name for name in STATE]
    assert result[["run", "t"]].equals(log[["run", "t"]])
    for _, rows in log.sort_values("t").groupby("run"):
        np.testing.assert_allclose(result.loc[rows.index, names], f.run(rows[READING], rows.t), rtol=1e-9, atol=1e-9)
    rows = log[log.run == "run 0"].sort_values("t")
    spans = np.append(np.diff(rows.t), 1) if task == "nsp" else np.append(1, np.diff(rows.t))
    for z, dt in zip(rows[READING].to_numpy(), spans, strict=True):
        f.step(z, dt)
    np.testing.assert_allclose(result.loc[rows.index[-1], [f"{n}_std" for n in names]].tolist(), f.P.diagonal() ** 0.5)
    if task == "nsp":
        np.testing.assert_allclose(result.time_ahead[rows.index][-5:], spans[-5:])


def test_an_f_for_one_step_coasts_through_dropped_rows():
    F = np.diag([1, 1, 0.9, 0.9]) + np.eye(4, k=2)
    name, log = checkpoint("se", motion={"F": F, "H": np.eye(2, 4)}), simulated(1)
    kept = log.t % 5 != 2
    expected = ke.load(name).run(log[READING].where(kept))[kept]
    np.testing.assert_allclose(applied(name, log[kept], out="out.parquet")[STATE], expected)


def test_a_track_starts_again_after_a_pause_as_in_the_fit():
    log = simulated(1)
    result = applied(checkpoint("se"), log.assign(t=log.t + 86400 * (log.t >= 12)))
    np.testing.assert_allclose(result[STATE][12:], ke.load("kf.ckpt").run(log[READING][12:]))


def test_bare_measurements_are_one_track_in_which_an_empty_row_is_a_step():
    log = simulated(1)[READING]
    log.loc[[0, 4, 29]] = np.nan
    np.testing.assert_allclose(applied(checkpoint("se"), log)[STATE], ke.load("kf.ckpt").run(log))


def test_a_filter_of_the_zoo_takes_the_columns_in_order(capsys):
    log = simulated(2).rename(columns={"run": "Track"})
    expected = ke.load("lidar_se").run(log[READING][30:])
    result = applied("lidar_se", log.drop(columns=["x", "y"]))
    np.testing.assert_allclose(result[["gps_x", "gps_y", "gps_x_velocity", "gps_y_velocity"]][30:], expected)
    with open("problem.yaml", "w") as file:
        file.write("{track: Track, time: t, observed: [gps_x, gps_y]}")
    assert applied("lidar_se", log, "--problem", "problem.yaml").equals(result)
    np.savetxt("bare.txt", log[READING][30:])
    main(["apply", "--ckpt_path", "lidar_se", "bare.txt", "--out", "out.csv"])
    np.testing.assert_allclose(pd.read_csv("out.csv").iloc[:, :4], expected)
    os.remove("out.csv")
    assert "reads 2 columns" in refusal(capsys, "lidar_se", log)


def test_text_stays_text():
    names = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "a;=1", "-4", "007", "Zürich, Ost"]
    log = simulated(9, 2).assign(run=np.repeat(names, 2), t=[-1, 0] * 9).rename(columns={"run": "=run"})
    with open("problem.yaml", "w") as file:
        file.write("{track: =run, time: t, observed: [gps_x, gps_y]}")
    applied(checkpoint("se"), log, "--problem", "problem.yaml")
    with open("out.csv", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert header[0] == "'=run" and rows[0][1] == "-1"
    assert [row[0] for row in rows[::2]] == ["'=1+1", "'+A1", "'-2+3", "'@SUM(A1)", "'=1", *names[5:]]


def test_a_negative_variance_is_an_empty_cell(capsys):
    result = applied(checkpoint("se", lambda source: source.replace("return x, P", "return x, -P")), simulated(1, 2))
    assert result.x_std.isna().tolist() == [False, True] and result.x.notna().all()
    assert "4 standard deviations are empty" in capsys.readouterr().out


def test_a_failure_names_its_track_and_row(capsys):
    name = checkpoint("se", lambda source: source.replace("K @ y", "K @ y / (z[0] - 7)"))
    log = simulated(5)
    log.loc[100, "gps_x"] = 7
    assert "in.csv, row 102, track 'run 3': the filter fails" in refusal(capsys, name, log)


def test_mistakes_write_nothing(capsys):
    name, log = checkpoint("se"), simulated(2)
    assert "no column 't'" in refusal(capsys, name, log.rename(columns={"t": "time"}))
    assert "fitted for a step of 1." in refusal(capsys, name, log.assign(t=log.t * 1000))
    assert ".csv or .tsv or .parquet" in refusal(capsys, name, log, out="out.xlsx")
    assert "cannot write" in refusal(capsys, name, log, out="kf.ckpt/out.csv")
    os.symlink("in.csv", "link.csv")
    assert "would overwrite an input" in refusal(capsys, name, log, out="link.csv")
    assert pd.read_csv("in.csv").equals(log)
