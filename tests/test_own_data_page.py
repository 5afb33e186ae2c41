"""The pages on own data, run as they are written."""

import json
import re
import runpy
import shlex
from pathlib import Path

import gpxpy
import numpy as np
import pandas as pd
import pytest
import yaml

from ke.cli.main import main
from ke.data.custom import Custom

DOCS = Path(__file__).parents[1] / "docs"
TINY = "--trainer.max_epochs 1 --model.iterations 1 --model.islands 1 --model.workers 1 --trainer.logger false"
TINY += " --model.textbook false"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def run_commands(page):
    for line in "".join(blocks(page, "bash")).splitlines():
        main(shlex.split(f"{line} {TINY}" if " fit " in line else line)[2:])


@pytest.mark.slow
def test_the_walk_from_a_log_to_a_filter(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(*blocks("own-data.md", "python"), {})
    Path("problem.yaml").write_text(blocks("own-data.md", "yaml")[0])
    run_commands("own-data.md")

    note, _, header = blocks("own-data.md", "text")[:3]
    assert " ".join(note.split()) in capsys.readouterr().out
    rows = json.loads(Path("runs/own/results.json").read_text())["rows"]
    assert rows["oke"]["rmse"] < rows["okf"]["rmse"] < rows["obs"]["rmse"]
    assert "def approximate" in Path("runs/own/report.html").read_text() and Path("gps_filter.h").is_file()
    assert Path("estimates.csv").read_text().startswith(header)
    exported = runpy.run_path("gps_filter.py")["Filter"]()
    states = [exported.step(z) for z in pd.read_csv("measurements.csv")[["gps_x", "gps_y"]].to_numpy()]
    np.testing.assert_allclose(pd.read_csv("estimates.csv").iloc[:, 2:6], states, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_the_walk_with_a_model_and_inputs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (log, model, use), names = blocks("models.md", "python"), {}
    exec(log, {})
    Path("boat.py").write_text(model)
    Path("boat.yaml").write_text(*blocks("models.md", "yaml"))
    run_commands("models.md")

    rows = json.loads(Path("runs/boat/results.json").read_text())["rows"]
    assert rows["okf"]["rmse"] < rows["kf"]["rmse"] < rows["obs"]["rmse"] / 4
    scale, offset = (constant["fitted"] for constant in rows["okf"]["model_constants"])
    assert scale == pytest.approx(1 / 1.1, abs=0.02) and offset == pytest.approx(5, abs=2)
    assert "COMPASS_OFFSET" in capsys.readouterr().out and "COMPASS_OFFSET" in Path("runs/boat/report.html").read_text()

    Path("boat.py").write_text(model.replace("velocity, x[2:]]", "velocity]"))
    with pytest.raises(SystemExit):
        main(shlex.split(blocks("models.md", "bash")[0].replace("runs/boat", "runs/wrong"))[2:])
    assert capsys.readouterr().err.startswith(blocks("models.md", "text")[1].split(" ...")[0])

    exec(use, names)
    trip, exported = names["trip"], runpy.run_path("boat_filter.py")["Filter"]()
    states = exported.run(trip[["range", "bearing"]], time=trip["t"], inputs=trip[["speed", "compass"]])
    np.testing.assert_allclose(states, names["states"], rtol=0, atol=1e-7)
    np.testing.assert_allclose(pd.read_csv("estimates.csv").iloc[:, 2:6], states, rtol=0, atol=1e-7)
    assert "BOAT_FILTER_K 2" in Path("boat_filter.h").read_text()


@pytest.mark.slow
def test_a_gpx_track_is_smoothed_in_two_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(*blocks("gps.md", "python"), names)
    run_commands("gps.md")

    assert "cannot tell: a constant offset" in capsys.readouterr().out
    assert "prediction error" in Path("runs/ride/report.html").read_text()
    before, after = (gpxpy.parse(Path(name).read_text()) for name in ("ride.gpx", "smooth.gpx"))
    assert after.tracks[0].name == "ride" and len(after.tracks[0].segments) == 2
    assert [point.time for point in after.walk(True)] == [point.time for point in before.walk(True)]
    smoothed = np.array([[point.latitude, point.longitude] for point in after.walk(True)])
    errors = [np.linalg.norm((track - names["truth"]) * [111_180, 75_490]) for track in (smoothed, names["fixes"])]
    assert errors[0] < 0.4 * errors[1]


def test_the_examples_of_the_reference(capsys):
    exec(*blocks("logs.md", "python"), {})
    assert "20 tracks, split by track" in capsys.readouterr().out
    t = np.arange(100) / 10
    log = {"t": t, "x": t**2, "speed": 2 * t, "gps_x": t**2 + np.sin(99 * t), "wheel_speed": 2 * t + np.cos(99 * t)}
    benchmark = Custom.from_table(log, yaml.safe_load(blocks("logs.md", "yaml")[1]))
    assert (benchmark.system.position, benchmark.system.dt) == ((0,), 0.1) and "Warning" not in benchmark.splits.note
