"""Checkpoints and run folders of every released format, which must keep opening. Never write them anew."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ke
from baselines.kf import KF
from baselines.okf import OKF
from evolution.search import Search
from ke.cli.main import main
from tests.problems import small_lidar
from tests.training import trainer_in

KEPT = sorted((Path(__file__).parent / "kept").glob("*/*.ckpt"))
RUNS = sorted((Path(__file__).parent / "kept").glob("*/runs/*"))
CLASSES = {"kf": KF, "okf": OKF, "ke": Search, "oke": Search}
BOAT = Path(__file__).parent / "kept" / "format-2" / "boat"  # with a model, inputs, angles and uneven time
WALK = Path(__file__).parent / "kept" / "format-3" / "walk"  # with groups, held values and a second covariance
TURNS = Path(__file__).parent / "kept" / "format-4" / "turns"  # with the textbook filters, and every helper
DEGREES = Path(__file__).parent / "kept" / "format-1" / "degrees"  # in plain degrees, and with columns numbered from 1
FERRY = Path(__file__).parent / "kept" / "format-5" / "ferry"  # in latitude and longitude, with two files or no truth
TIDE = Path(__file__).parent / "kept" / "format-6" / "tide"  # one recording, scored from its start, with okf_full


def rmses(folder):
    return {
        name: row.get("score") or row["rmse"]
        for name, row in json.loads((folder / "results.json").read_text())["rows"].items()
    }


@pytest.mark.parametrize("path", KEPT, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_kept_checkpoint_gives_its_figures_and_can_go_on(path, tmp_path, no_report):
    expected = json.loads((path.parent / "test_rmse.json").read_text())[path.stem]
    main(["test", "--ckpt_path", str(path), "--out", str(tmp_path), "--trainer.logger", "false"])
    assert rmses(tmp_path) == pytest.approx(expected, rel=1e-9)

    module = CLASSES[path.stem].load_from_checkpoint(path, weights_only=True)
    assert ke.load(path).source == module.filters[path.stem].source
    trainer = trainer_in(tmp_path, epochs=2)
    trainer.fit(module, datamodule=small_lidar(), ckpt_path=path, weights_only=True)
    assert trainer.current_epoch == 2


@pytest.mark.parametrize("kept", RUNS, ids=lambda path: f"{path.parents[1].name}/{path.name}")
def test_a_kept_run_gives_its_report_and_goes_on_to_its_figures(kept, tmp_path, no_report):
    folder = shutil.copytree(kept, tmp_path / "run")
    main(["report", str(folder)])
    page = (folder / "report.html").read_text()
    assert all(f"{rmse:#.5g}" in page for rmse in rmses(kept).values())
    (folder / "results.json").unlink()
    main(["fit", "--ckpt_path", str(folder / "checkpoints" / "last.ckpt")])
    assert rmses(folder) == pytest.approx(rmses(kept), rel=1e-6)


def test_a_kept_problem_file_and_model_mean_the_same(tmp_path):
    data = ["--benchmark", "custom", "--data.path", f"{BOAT}/trips.csv", "--data.problem", f"{BOAT}/boat.yaml"]
    main(["fit", "--method", "kf", "--task", "se", *data, "--out", str(tmp_path), "--trainer.logger", "false"])
    assert rmses(tmp_path) == pytest.approx({name: rmses(BOAT / "okf")[name] for name in ("obs", "kf")}, rel=1e-9)


@pytest.mark.parametrize(
    "method", ["oke", "okf", *(pytest.param(name, marks=pytest.mark.slow) for name in ("ke", "lstm", "kalmannet"))]
)
@pytest.mark.filterwarnings("error:Mean of empty slice")
def test_a_kept_run_with_a_model_needs_only_its_log(method, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(shutil.copytree(BOAT, tmp_path / "boat", ignore=shutil.ignore_patterns("boat.*")))
    last, expected = f"{method}/checkpoints/last.ckpt", rmses(BOAT / method)
    main(["report", method])
    assert f"{expected[method]:#.5g}" in Path(method, "report.html").read_text()
    main(["test", "--ckpt_path", last, "--out", "again", "--trainer.logger", "false"])
    assert rmses(Path("again")) == pytest.approx(expected, rel=1e-8 if method in CLASSES else 1e-4)
    Path(method, "results.json").unlink()
    main(["fit", "--ckpt_path", last, *["--trainer.max_epochs", "2"] * (method != "okf")])
    assert rmses(Path(method)).keys() == expected.keys()
    assert rmses(Path(method))["okf"] == pytest.approx(expected["okf"], rel=1e-8)


@pytest.mark.parametrize("name", ["raw", "okf", pytest.param("found", marks=pytest.mark.slow)])
def test_a_kept_run_gives_its_covariance_and_its_recommendation(name, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(shutil.copytree(WALK, tmp_path / "walk"))
    last, kept = f"{name}/checkpoints/last.ckpt", json.loads((WALK / name / "results.json").read_text())
    main(["test", "--ckpt_path", last, "--out", "again", "--trainer.logger", "false"])
    again = json.loads(Path("again/results.json").read_text())
    assert rmses(Path("again")) == pytest.approx(rmses(WALK / name), rel=1e-8)
    assert again["rows"][kept["method"]]["covariance"] == pytest.approx(kept["rows"][kept["method"]]["covariance"])
    ours, theirs = again["recommendation"], kept["recommendation"]
    assert (ours["choice"], ours["held_out"]) == (theirs["choice"], theirs["held_out"])
    assert ours["gain"] == pytest.approx(theirs["gain"], abs=1e-8)
    if name == "found":
        main(["report", name])
        assert "Ship the filter" in Path(name, "report.html").read_text()
        main(["fit", "--ckpt_path", last, "--trainer.max_epochs", "2"])
        assert json.loads(Path(name, "results.json").read_text())["recommendation"]["choice"] == "discovered"


@pytest.mark.parametrize("name", ["imm", pytest.param("found", marks=pytest.mark.slow)])
def test_a_kept_run_with_helpers_gives_its_figures_and_goes_on(name, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(shutil.copytree(TURNS, tmp_path / "turns"))
    last = f"{name}/checkpoints/last.ckpt"
    main(["test", "--ckpt_path", last, "--out", "again", "--trainer.logger", "false"])
    assert rmses(Path("again")) == pytest.approx(rmses(TURNS / name), rel=1e-8)
    if name == "found":
        main(["fit", "--ckpt_path", last, "--trainer.max_epochs", "2"])
        assert rmses(Path(name))["imm"] == pytest.approx(rmses(TURNS / name)["imm"], rel=1e-8)


def test_the_helpers_compute_what_they_did(tmp_path, monkeypatch):
    monkeypatch.chdir(TURNS)
    data = "--benchmark custom --data.path turns.csv --data.problem turns.yaml --task se"
    main(["score", "helpers.txt", *data.split(), "--out", str(tmp_path)])
    assert rmses(tmp_path) == pytest.approx(rmses(TURNS / "scored"), rel=1e-7)


@pytest.mark.parametrize("name", ["named", "numbered"])
def test_degrees_and_column_numbers_keep_the_meaning_that_they_were_stored_with(name, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DEGREES, tmp_path / "degrees"))
    last, expected = f"{name}/checkpoints/last.ckpt", pytest.approx(rmses(DEGREES / name), rel=1e-6)
    main(f"test --ckpt_path {last} --data.problem {name}.yaml --out again --trainer.logger false".split())
    assert rmses(Path("again")) == expected
    for _ in range(2):  # the first writes the newest format
        main(["apply", f"{name}.csv", "--ckpt_path", last, "--out", "estimates.csv"])
        np.testing.assert_allclose(
            pd.read_csv("estimates.csv").iloc[:, 1:5], pd.read_csv("applied.csv").iloc[:, 1:5], atol=1e-9
        )
        main(["fit", "--ckpt_path", last, "--trainer.max_epochs", "2"])
        assert rmses(Path(name)) == expected


@pytest.mark.parametrize("name", ["surveyed", pytest.param("alone", marks=pytest.mark.slow)])
def test_a_kept_run_in_metres_gives_its_figures_and_its_smoothed_track(name, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FERRY, tmp_path / "ferry"))
    last, expected = f"{name}/checkpoints/last.ckpt", rmses(FERRY / name)
    main(["test", "--ckpt_path", last, "--out", "again", "--trainer.logger", "false"])
    assert rmses(Path("again")) == pytest.approx(expected, rel=1e-6)
    main(["apply", "logs/gps.csv", "--ckpt_path", last, "--smooth", "--out", "smoothed.csv"])
    np.testing.assert_allclose(
        pd.read_csv("smoothed.csv")[:60], pd.read_csv(f"{name}/smoothed.csv"), rtol=1e-9, atol=1e-5
    )
    main(["report", name])
    assert f"{expected['okf']:#.5g}" in Path(name, "report.html").read_text()
    main(["fit", "--ckpt_path", last, *["--trainer.max_epochs", "2"] * (name == "alone")])
    assert rmses(Path(name))["kf"] == pytest.approx(expected["kf"], rel=1e-6)


@pytest.mark.parametrize("name", ["okf", pytest.param("found", marks=pytest.mark.slow)])
def test_a_kept_run_of_one_pass_gives_its_figures_and_its_claim(name, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(shutil.copytree(TIDE, tmp_path / "tide"))
    last, expected = f"{name}/checkpoints/last.ckpt", rmses(TIDE / name)
    main(["test", "--ckpt_path", last, "--out", "again", "--trainer.logger", "false"])
    assert rmses(Path("again")) == pytest.approx(expected, rel=1e-6)
    ours, theirs = (json.loads(Path(run, "results.json").read_text())["recommendation"] for run in ("again", name))
    assert all(ours[key] == theirs[key] for key in ("choice", "held_out", "versus"))
    assert ours["gain"] == pytest.approx(theirs["gain"], abs=1e-6)
    main(["fit", "--ckpt_path", last, *["--trainer.max_epochs", "2"] * (name == "found")])
    again = rmses(Path(name))
    assert again.keys() == expected.keys() and again["okf_full"] == pytest.approx(expected["okf_full"], rel=1e-6)
