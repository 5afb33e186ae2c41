"""`export`, from a checkpoint to a file that runs."""

import re
import runpy
import subprocess
from pathlib import Path

import numpy as np
import pytest

import ke
from baselines.kf import KF
from ke.cli.main import main
from ke.data.custom import Custom
from tests.ke.export.cases import error, messy_log
from tests.ke.export.compiled import Program, build, needs_compiler
from tests.training import trainer_in

ROOT = Path(__file__).parents[3]
KEPT = ROOT / "tests" / "kept" / "format-1"


def export(checkpoint, to, out):
    main(["export", "--ckpt_path", str(checkpoint), "--to", to, "--out", str(out)])
    return out.read_text(encoding="utf-8")


@needs_compiler
@pytest.mark.parametrize("method", ["kf", "okf"])
def test_a_kalman_filter(method, tmp_path):
    f = ke.load(checkpoint := KEPT / f"{method}.ckpt")
    export(checkpoint, "numpy", tmp_path / "f.py")
    log = messy_log(f._fitted)
    assert error(runpy.run_path(tmp_path / "f.py")["Filter"]().run(*log), f.run(*log)) < 1e-9
    assert error(Program(tmp_path, {"f": f._fitted}).run("f", *log), f.run(*log)) < 1e-9


@needs_compiler
def test_the_names_of_a_users_columns_are_in_a_comment(tmp_path):
    rng, name = np.random.default_rng(0), 'gps */ """ \\'
    north = 5.4e6 + np.cumsum(rng.normal(size=400))
    table = {"drive": np.arange(400) // 20, "north": north, name: north + rng.normal(size=400)}
    problem = {"track": "drive", "truth": ["north"], "observed": [name], "motion": "constant_velocity"}
    trainer, checkpoint = trainer_in(tmp_path), tmp_path / "own.ckpt"
    trainer.fit(KF(task="se"), datamodule=Custom.from_table(table, problem))
    trainer.save_checkpoint(checkpoint)
    module, header = export(checkpoint, "numpy", tmp_path / "f.py"), export(checkpoint, "c", tmp_path / "My-GPS.h")
    assert all("A measurement is [gps *" in text and "[north, north_velocity]" in text for text in (module, header))
    assert runpy.run_path(tmp_path / "f.py")["check"]()
    program = build(tmp_path, '#include "My-GPS.h"\nint main(void) { return !my_gps_check(); }\n')
    assert subprocess.run(program).returncode == 0


def test_another_file_of_that_name_is_kept(tmp_path):
    (out := tmp_path / "f.h").write_text("mine")
    assert export("nclt_se", "c", out) == export("nclt_se", "c", out)
    assert {path.name for path in tmp_path.iterdir()} == {"f.h", "f.1.h"} and (tmp_path / "f.1.h").read_text() == "mine"


@pytest.mark.parametrize(
    ("checkpoint", "out", "message"),
    [
        ("nclt_se", ".", "is a folder"),
        ("nclt_se", "best.ckpt", "must not name a checkpoint"),
        ("nclt_se", "numpy.py", "would hide"),
        ("nclt_se", "file/f.py", "cannot write"),
        ("none.ckpt", "f.py", "no checkpoint"),
        ("file", "f.py", "is damaged"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(checkpoint, out, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("file").write_text("text")
    with pytest.raises(SystemExit, match="2"):
        export(Path(checkpoint).absolute() if checkpoint == "file" else checkpoint, "numpy", Path(out))
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and [path.name for path in tmp_path.iterdir()] == ["file"]


@needs_compiler
def test_the_manual_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    page, names = (ROOT / "docs" / "export.md").read_text(), {}
    for line in re.findall(r"(?m)^python train\.py (.*)", page):
        main(line.split())
    for block in re.findall(r"(?s)```python\n(.*?)```", page):
        exec(block, names)
    printed = subprocess.check_output(build(tmp_path, re.findall(r"(?s)```c\n(.*?)```", page)[0]), text=True)
    np.testing.assert_allclose(np.loadtxt(printed.splitlines()), names["rows"][:, :2], rtol=0, atol=1e-6)
