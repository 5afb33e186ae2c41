"""Real logs with a model, and small logs with a reported trouble. Both are in ../shared."""

import json
import runpy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import yaml

import ke
from baselines.okf import OKF
from ke.cli.main import main
from ke.data.custom import Custom
from tests.ke.export.cases import error
from tests.ke.export.compiled import Program, needs_compiler
from tests.training import rows_of, trainer_in

# The most test RMSE for `se`: 5% above an EKF with a few fitted noise levels.
LOGS = {"segway/odometry": 12.3, "labyrinth/ranges": 0.235, "labyrinth/wheels": 0.15}
# The same for logs on which the noise of least squares is far from the best, or the one recording is split in time.
HARDER_LOGS = {"signal/plain": 0.021, "battery/cell": 0.55, "radar_lidar/sensors": 0.135}
# The test RMSE of a filter that was told the true noise.
INFORMED = {"gyro_bias": 1.083, "range_bearing": 0.765, "compass": 1.504}


def okf_rmse(folder, problem, tmp_path):
    return rows_of(trainer_in(tmp_path, 25), OKF("se"), Custom(folder / "tracks.csv", str(problem)))["okf"]["rmse"]


@pytest.mark.slow
@pytest.mark.parametrize("name", LOGS | HARDER_LOGS)
def test_okf_on_a_real_log(shared, tmp_path, name):
    problem = shared / "field" / f"{name}.yaml"
    assert okf_rmse(problem.parent, problem, tmp_path) <= (LOGS | HARDER_LOGS)[name]


@pytest.mark.slow
def test_okf_is_near_an_informed_filter(shared, tmp_path):
    subprocess.run([sys.executable, shared.parent / "tools" / "cases.py", tmp_path], check=True, capture_output=True)
    for name, informed in INFORMED.items():
        assert okf_rmse(tmp_path / name, tmp_path / name / "problem.yaml", tmp_path) <= 1.15 * informed, name


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("task", ["se", "nsp"])
@pytest.mark.parametrize("name", LOGS)
def test_a_search_from_the_log_to_both_exports(shared, tmp_path, monkeypatch, name, task):
    monkeypatch.chdir(tmp_path)
    problem = shared / "field" / f"{name}.yaml"
    log, keys, best = problem.with_name("tracks.csv"), yaml.safe_load(problem.read_text()), "run/checkpoints/best.ckpt"
    short = "--trainer.max_epochs 1 --model.iterations 2 --model.islands 2 --trainer.logger false".split()
    short += ["--model.textbook", str((name, task) == ("segway/odometry", "se")).lower()]  # tuning them takes longest
    data = ["--benchmark", "custom", "--data.path", str(log), "--data.problem", str(problem)]
    main(["fit", *data, "--task", task, "--out", "run", *short])
    main(["apply", str(log), "--ckpt_path", best, "--out", "estimates.csv"])
    main(["export", "--ckpt_path", best, "--to", "numpy", "--out", "exported.py"])
    assert json.loads((tmp_path / "run/results.json").read_text())["attempts"]["scored"] > 5
    assert "def approximate" in (tmp_path / "run/report.html").read_text()

    f, rows = ke.load(best), pd.read_csv(log).head(1500)
    arguments = rows[keys["observed"]].to_numpy(), rows[keys["time"]].to_numpy(float), rows[keys["inputs"]].to_numpy()
    expected = f.run(*arguments)
    assert error(runpy.run_path("exported.py")["Filter"]().run(*arguments), expected) < 1e-8
    assert error(Program(tmp_path, {"f": f._fitted}).run("f", *arguments), expected) < 1e-8
    applied = pd.read_csv("estimates.csv").head(1499).iloc[:, -2 * len(f.x) : -len(f.x)]
    np.testing.assert_allclose(applied, expected[:-1], atol=1e-6)
