"""Whatever cuts a search off, and however many ranks run it, it ends as an unbroken one in one process does."""

import os
import random
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import ke
from tests.ke.training import runs
from tests.ke.training.runs import DATA, LOOPBACK, ended, going_on, outcome, results, started, status_of, two_ranks

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")]
SEARCH = f"{runs.SEARCH} --model.candidate_budget 7 --trainer.max_epochs -1"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert status_of(f"{SEARCH} --out {folder}") == 0
    assert results(folder)["winner"]["departures"] and sum(results(folder)["attempts"].values()) == 7
    return outcome(folder)


def test_a_search_that_is_killed_again_and_again(unbroken, tmp_path):
    folder, rng = tmp_path / "run", random.Random(0)
    for _ in range(4):
        assert ended(started(going_on(SEARCH, folder), tmp_path / "log", rng.randint(4, 20))) == [-signal.SIGKILL]
    assert ke.load(folder / "checkpoints/last.ckpt").source and (folder / "attempts.jsonl").read_text()
    assert status_of(f"fit --ckpt_path {folder}/checkpoints/last.ckpt") == 0
    assert outcome(folder) == unbroken


def test_two_ranks_stop_together_when_one_dies_or_is_signalled(unbroken, tmp_path):
    folder, logs = tmp_path / "run", [tmp_path / "0.log", tmp_path / "1.log"]

    def job(launcher, **fate_of_rank_1):
        first, second = two_ranks(launcher)
        line = going_on(SEARCH, folder)
        return ended(started(line, logs[0], **first), started(line, logs[1], **fate_of_rank_1, **second))

    assert job("torchrun", moment=2) == [1, -signal.SIGKILL]
    assert "another rank has ended" in logs[0].read_text() and not (folder / "results.json").exists()
    assert job("srun on two nodes", moment=1, signum=signal.SIGTERM) == [128 + signal.SIGTERM, 0]
    assert results(folder)["interrupted"] is True
    assert job("torchrun") == [0, 0]
    assert outcome(folder) == unbroken
    assert "test split" in logs[0].read_text() and not logs[1].read_text()


def test_okf_on_two_devices_has_the_figures_of_one(tmp_path):
    line = f"fit --method okf {DATA} --trainer.max_epochs 2 --trainer.accelerator cpu --trainer.logger false"
    assert status_of(f"{line} --out {tmp_path}/one") == 0
    program = [sys.executable, Path(ke.__file__).parents[1] / "train.py", *line.split(), "--trainer.devices", "2"]
    done = subprocess.run(program, cwd=tmp_path, env=os.environ | LOOPBACK, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (folder,) = (tmp_path / "runs").iterdir()
    assert results(folder)["rows"] == results(tmp_path / "one")["rows"]
    assert done.stdout.count("test split") == 1


@pytest.mark.parametrize(("signum", "draft"), [(signal.SIGINT, 9), (signal.SIGTERM, 15)], ids=["Ctrl-C", "SIGTERM"])
def test_a_signal_reports_the_best_so_far(unbroken, tmp_path, capsys, signum, draft):
    handler, calls, original = signal.getsignal(signum), [], runs.Evaluator.draft

    def signalling(*args):
        calls.append(args)
        if len(calls) == draft:
            signal.raise_signal(signum)
        return original(*args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runs.Evaluator, "draft", signalling)
        assert status_of(going_on(SEARCH, tmp_path)) == 128 + signum
    so_far = results(tmp_path)
    assert so_far["interrupted"] is True and so_far["attempts"] and signal.getsignal(signum) == handler
    assert ke.load(tmp_path / "checkpoints/best.ckpt").source == so_far["winner"]["source"]
    assert f"--ckpt_path {tmp_path}/checkpoints/last.ckpt" in capsys.readouterr().out
    assert status_of(going_on(SEARCH, tmp_path)) == 0
    assert outcome(tmp_path) == unbroken
