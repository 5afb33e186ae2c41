"""Checkpoints and run folders of every released format, which must keep opening. Never write them anew."""

import json
import shutil
from pathlib import Path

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


@pytest.mark.parametrize("path", KEPT, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_kept_checkpoint_gives_its_figures_and_can_go_on(path, tmp_path, no_report):
    expected = json.loads((path.parent / "test_rmse.json").read_text())[path.stem]
    main(["test", "--ckpt_path", str(path), "--out", str(tmp_path), "--trainer.logger", "false"])
    rows = json.loads((tmp_path / "results.json").read_text())["rows"]
    assert {name: row["rmse"] for name, row in rows.items()} == pytest.approx(expected, rel=1e-9)

    module = CLASSES[path.stem].load_from_checkpoint(path, weights_only=True)
    assert ke.load(path).source == module.filters[path.stem].source
    trainer = trainer_in(tmp_path, epochs=2)
    trainer.fit(module, datamodule=small_lidar(), ckpt_path=path, weights_only=True)
    assert trainer.current_epoch == 2


@pytest.mark.parametrize("kept", RUNS, ids=lambda path: f"{path.parents[1].name}/{path.name}")
def test_a_kept_run_gives_its_report_and_goes_on_to_its_figures(kept, tmp_path, no_report):
    def rmses(folder):
        return {name: row["rmse"] for name, row in json.loads((folder / "results.json").read_text())["rows"].items()}

    folder = shutil.copytree(kept, tmp_path / "run")
    main(["report", str(folder)])
    page = (folder / "report.html").read_text()
    assert all(f"{rmse:#.5g}" in page for rmse in rmses(kept).values())
    (folder / "results.json").unlink()
    main(["fit", "--ckpt_path", str(folder / "checkpoints" / "last.ckpt")])
    assert rmses(folder) == pytest.approx(rmses(kept), rel=1e-6)
