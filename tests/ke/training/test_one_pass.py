"""A recording that is split in time is scored as one pass from its start."""

import json

import numpy as np
import pytest

import ke
from ke.cli.main import main
from tests.own_logs import save, simulated

GPS, POSITION = ["gps_x", "gps_y"], ["x", "y"]


def fitted(folder, log, task):
    folder.mkdir()
    main(
        ["fit", "--method", "okf", "--task", task, *save(folder, log), f"--out={folder}/run", "--trainer.logger=false"]
    )
    return json.loads((folder / "run/results.json").read_text()), ke.load(folder / "run/checkpoints/best.ckpt")


@pytest.mark.parametrize("task", ["se", "nsp"])
def test_the_test_figure_is_that_of_the_shipped_filter_on_the_whole_recording(tmp_path, task):
    log = simulated(1, 300)
    results, shipped = fitted(tmp_path / "a", log, task)
    estimates = shipped.run(log[GPS])[:, :2]
    errors = (estimates[239:-1] if task == "nsp" else estimates[240:]) - log[POSITION][240:].to_numpy()
    assert results["rows"]["okf"]["rmse"] == pytest.approx(np.sqrt((errors**2).sum(1).mean()))
    track = json.loads((tmp_path / "a/run/evidence.json").read_text())["tracks"][0]
    np.testing.assert_allclose(track["truth"], log[POSITION][241:])


def test_the_test_rows_have_no_say_in_the_fit_or_the_choice(tmp_path):
    log = simulated(1, 300)
    other = log.copy()
    other.loc[240:, POSITION + GPS] += np.random.default_rng(1).normal(0, 50, (60, 4))
    (first, one), (second, two) = fitted(tmp_path / "a", log, "se"), fitted(tmp_path / "b", other, "se")
    assert first["recommendation"]["held_out"] == second["recommendation"]["held_out"]
    np.testing.assert_array_equal(one.run(log[GPS]), two.run(log[GPS]))
    assert first["rows"]["okf"]["rmse"] < second["rows"]["okf"]["rmse"] / 5
