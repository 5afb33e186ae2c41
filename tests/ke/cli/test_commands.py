import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml

import ke
from ke.cli.main import main
from ke.cli.short_forms import names
from ke.filters.kalman import KALMAN_STEP
from tests.ke.cli.offline_run import read_offline_run
from tests.problems import kalman_with

ROOT = Path(__file__).parents[3]
DATA = "--data.train_tracks 40 --data.validation_tracks 20 --data.test_tracks 20"
SHORT = "--model.islands 2 --model.iterations 2 --model.prompts 1 --model.workers 1 --trainer.max_epochs 1"
SHORT += " --model.textbook false"
QUIET = "--trainer.logger false"
CPU_SETTINGS = ("NPY_", "OPENBLAS_", "MKL_", "ATEN_")


def command(line):
    main(shlex.split(line))


def results(folder):
    return json.loads((folder / "results.json").read_text())


def besides_bars(stderr):
    """A stage's line ends by moving the cursor up."""
    return [line for line in stderr.splitlines() if line.strip() and "%|" not in line and not line.endswith("\x1b[A")]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def quick_start(tmp_path_factory):
    """As a newcomer runs it: in its own process, with no W&B login or setting, and no input to prompt on."""
    home = tmp_path_factory.mktemp("home")
    line = [sys.executable, ROOT / "train.py", *shlex.split(f"{DATA} {SHORT}")]
    # Later tests repeat this run to the bit, so it keeps the settings that choose a processor's instructions.
    environment = {name: value for name, value in os.environ.items() if name.startswith(CPU_SETTINGS)}
    environment |= {"HOME": str(home), "OMP_NUM_THREADS": "1"}
    done = subprocess.run(line, cwd=home, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (folder,) = (home / "runs").iterdir()
    return folder, done


@pytest.mark.slow
def test_the_quick_start_shows_progress_a_table_the_winner_and_the_files(quick_start):
    folder, done = quick_start
    rows = results(folder)["rows"]
    assert results(folder).items() >= {"format": 1, "benchmark": "lidar", "task": "nsp", "proposer": "symbolic"}.items()
    assert list(rows) == ["obs", "kf", "okf", "okf_full", "oke"]
    assert all(row.keys() >= {"rmse", "stderr", "mean_error"} for row in rows.values())
    assert "best " in done.stderr and besides_bars(done.stderr) == []
    for part in (
        "gain over okf",
        f"{rows['oke']['z']:+.1f}",
        results(folder)["winner"]["source"],
        folder.name,
        "offline",
    ):
        assert part in done.stdout
    for name in ("config.yaml", "best_filter.py", "attempts.jsonl", "checkpoints/best.ckpt", "checkpoints/last.ckpt"):
        assert (folder / name).stat().st_size
    for name in ("best", "last"):
        assert ke.load(folder / f"checkpoints/{name}.ckpt").source == results(folder)["winner"]["source"]


def test_what_is_printed_to_a_file_is_utf8_whatever_the_code_page(tmp_path, monkeypatch):
    (tmp_path / "log.csv").write_text("t,位置\n" + "".join(f"{t},{t * t}\n" for t in range(20)), encoding="utf-8")
    with open("problem.yaml", "w", encoding="cp1252") as file, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", file)
        with pytest.raises(SystemExit, match="2"):
            command("fit --data.path log.csv")
    assert yaml.safe_load(Path("problem.yaml").read_bytes())["observed"] == ["位置"]


def test_a_python_that_is_too_old_gets_one_line():
    program = "import sys; sys.version_info = (3, 10, 0); import train"
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "needs Python 3.11 or newer" in done.stderr


ON_A_LARGE_MAC = """
import os, sys
import ke
ke.load(sys.argv[1]).step([1.0, 2.0])

from lightning.pytorch.accelerators import MPSAccelerator
from ke.cli.main import main
MPSAccelerator.is_available = staticmethod(lambda: True)
os.sched_getaffinity = lambda _: range(16)
for line in sys.argv[2:]:
    main(line.split())
"""


@pytest.mark.slow
def test_no_command_shows_a_warning_of_a_dependency(quick_start, tmp_path):
    """Those that set no filter come first, since a filter lasts."""
    folder, _ = quick_start
    best = folder / "checkpoints/best.ckpt"
    (tmp_path / "z.csv").write_text("x,y\n1,2\n2,3\n")
    lines = [f"apply z.csv --ckpt_path {best} --out x.csv", f"report {folder} --out report.html"]
    lines += [f"export --ckpt_path {best} --to {kind}" for kind in ("c --out f.h", "numpy --out f.py")]
    lines += [f"test --ckpt_path {best} --out tested {QUIET}"]
    lines += [f"fit --method lstm --benchmark lidar {DATA} --trainer.max_epochs 1 {QUIET}"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    program = [sys.executable, "-c", ON_A_LARGE_MAC, best, *lines]
    done = subprocess.run(program, env=environment, capture_output=True, text=True)
    assert (done.returncode, besides_bars(done.stderr)) == (0, [])


@pytest.mark.slow
def test_the_offline_wandb_run_has_everything(quick_start):
    folder, _ = quick_start
    run, outcome = read_offline_run(folder), results(folder)
    assert run.config["model"]["init_args"]["islands"] == 2
    assert run.summary["test/oke/rmse"] == outcome["rows"]["oke"]["rmse"]
    for key in (
        "train/rmse",
        "validation/rmse",
        "okf/train_rmse",
        "search/island_1",
        "search/yield",
        "search/candidates",
    ):
        assert run.history[key]
    assert run.history["search/attempts"][-1] == sum(outcome["attempts"].values())
    assert run.tables.keys() == {"candidates", "refusals", "front", "results"}
    assert [row["method"] for row in run.tables["results"]] == list(outcome["rows"])
    assert len(run.tables["candidates"]) == sum(outcome["attempts"].values())
    assert "def approximate" in run.tables["candidates"][0]["source"]
    assert run.artifacts["filter"] == ["best_filter.py"] and run.artifacts["model"] == ["best.ckpt"]


@pytest.mark.slow
def test_test_and_score_repeat_the_runs_figures(quick_start, tmp_path):
    folder, _ = quick_start
    command(f"test --ckpt_path {folder}/checkpoints/best.ckpt --out tested {QUIET}")
    command(f"score {folder}/best_filter.py --ckpt_path {folder}/checkpoints/best.ckpt --out scored")
    rows = results(folder)["rows"]
    assert results(tmp_path / "tested")["rows"] == rows
    assert results(tmp_path / "scored")["rows"]["best_filter"]["rmse"] == rows["oke"]["rmse"]


@pytest.mark.slow
def test_the_saved_config_repeats_the_run(quick_start, tmp_path):
    folder, _ = quick_start
    command(f"fit --config {folder}/config.yaml --out again {QUIET}")
    assert results(tmp_path / "again") | {"command": ""} == results(folder) | {"command": ""}


@pytest.mark.slow
def test_a_run_goes_on_from_its_checkpoint_and_is_never_overwritten(tmp_path, capsys):
    line = f"fit --method ke --benchmark lidar --task se {DATA} {SHORT} --model.children 1 --out run {QUIET}"
    command(line)
    first = results(tmp_path / "run")
    with pytest.raises(SystemExit):
        command(line)
    assert "holds a run already" in capsys.readouterr().err
    config, resume = (tmp_path / "run/config.yaml").read_text(), "fit --ckpt_path run/checkpoints/last.ckpt"
    changes = {
        "--data.seed 9": "other data",
        "--model.islands 3": "islands 3",
        "--seed 4": "--seed 0",
        "--method kf": "not of kf",
    }
    for change, cause in changes.items():
        with pytest.raises(SystemExit):
            command(f"{resume} {change}")
        assert cause in capsys.readouterr().err
        assert (tmp_path / "run/config.yaml").read_text() == config
    command(f"{resume} --trainer.max_epochs 2 --model.proposer.edits 2")
    assert results(tmp_path / "run")["command"].startswith(f"{first['command']} && ")
    assert (tmp_path / "run/config.1.yaml").read_text() == config
    assert sum(results(tmp_path / "run")["attempts"].values()) == 2 * sum(first["attempts"].values())
    assert json.loads((tmp_path / "run/results.1.json").read_text()) == first
    command(resume)
    assert "spent its budget" in capsys.readouterr().out


@pytest.mark.slow
def test_max_time_ends_a_search_with_a_whole_result(tmp_path):
    command(
        f"fit --benchmark lidar {DATA} {SHORT} --trainer.max_epochs 99 --trainer.max_time 00:00:00:01 --out run {QUIET}"
    )
    outcome = results(tmp_path / "run")
    assert sum(outcome["attempts"].values()) < 99 * 8
    assert ke.load("run/checkpoints/best.ckpt").source == outcome["winner"]["source"]


def test_a_checkpoint_runs_on_another_benchmark_with_the_same_system(tmp_path, capsys):
    command(f"fit {DATA} --method okf --benchmark doppler_toy --task se --trainer.max_epochs 1 --out toy {QUIET}")
    command(f"test --ckpt_path toy/checkpoints/best.ckpt --benchmark doppler_free {DATA} --out free {QUIET}")
    assert (
        results(tmp_path / "free").items()
        >= {"benchmark": "doppler_free", "fitted_on": "doppler_toy", "task": "se"}.items()
    )
    with pytest.raises(SystemExit):
        command(f"test --ckpt_path toy/checkpoints/best.ckpt --benchmark lidar {DATA} {QUIET}")
    assert "cannot run on lidar" in capsys.readouterr().err


@pytest.mark.parametrize("engine", ["auto", "torch"])
def test_score_goes_on_past_a_refused_file(tmp_path, engine):
    files = {
        "evil.py": kalman_with("open('written', 'w')").encode(),
        "singular.py": kalman_with("R = np.linalg.inv(R * 0)").encode(),
        "diverging.py": b"def approximate(F, H, Q, R, x, P, z):\n    return x * 0 + 1e90, P",
        "windows.py": KALMAN_STEP["se"].replace("\n", "\r\n").encode("utf-16"),
        "kf.py": b"\xef\xbb\xbf# caf\xe9\n" + KALMAN_STEP["se"].encode(),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    command(f"score {' '.join(files)} absent.py --benchmark lidar --task se {DATA} --engine {engine} --out .")
    rows = results(tmp_path)["rows"]
    assert rows["evil"] == {"refused": "line 8: `open` is not allowed"} and not (tmp_path / "written").exists()
    assert "singular" in rows["singular"]["refused"] and "cannot read" in rows["absent"]["refused"]
    assert rows["diverging"]["rmse"] == pytest.approx(2**0.5 * 1e90)
    assert rows["windows"]["rmse"] == rows["kf.py"]["rmse"] == rows["kf"]["rmse"]
    assert rows["windows"]["engine"] == {"auto": "fused", "torch": "torch"}[engine]


@pytest.mark.parametrize(
    "flags",
    [f"--method {name} --benchmark lidar" for name in names("methods")]
    + [f"--benchmark {name}" for name in names("benchmarks")]
    + [f"--proposer {name} --benchmark lidar" for name in names("proposers")]
    + [f"--config {name} --benchmark nclt" for name in names("experiments")],
)
def test_every_shipped_config_parses(flags, capsys):
    with pytest.raises(SystemExit) as stop:
        command(f"fit {flags} --task se --seed 7 --print_config")
    config = yaml.safe_load(capsys.readouterr().out)
    assert not stop.value.code
    assert (config["seed_everything"], config["model"]["init_args"]["task"]) == (7, "se")
    assert flags.split("--benchmark ")[1].split("_")[0] in config["data"]["class_path"]
    assert "--proposer" not in flags or flags.split()[1] in config["model"]["init_args"]["proposer"]["class_path"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit --method okf", "--benchmark"),
        ("fit --benchmark lidr", "invalid choice: 'lidr'"),
        ("fit --benchmark lidar --sed 1", "--sed"),
        ("fit --benchmark lidar --seed -1", "a seed is"),
        ("fit --benchmark lidar --model.island 3", "island"),
        ("fit --benchmark lidar --model.islands 0", "islands must be at least 1"),
        ("fit --benchmark lidar --data.train_tracks 0", "train_tracks must be at least 1"),
        ("fit --benchmark lidar --method kf --proposer vllm", "--proposer is for a search"),
        ("fit --benchmark mot --task se", "mot has no task se"),
        ("fit --benchmark lidar --trainer.max_time 10m", "DD:HH:MM:SS"),
        ("fit --benchmark mot", "download mot"),
        ("fit --benchmark nclt", "groundtruth_"),
        ("fit --config text.ckpt", "must hold settings"),
        ("test --ckpt_path absent.ckpt", "no checkpoint file"),
        ("test --ckpt_path text.ckpt", "damaged"),
        ("test --ckpt_path foreign.ckpt", "not a checkpoint of Kalman Evolve"),
        ("test --ckpt_path newer.ckpt", "format 99"),
        ("score a.py --benchmark lidar", "--task"),
        ("score a.py --task se", "--benchmark"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing_behind(tmp_path, capsys, line, cause):
    (tmp_path / "text.ckpt").write_text("words")
    torch.save({"state_dict": {}}, tmp_path / "foreign.ckpt")
    torch.save({"kalman_evolve": {"format": 99}}, tmp_path / "newer.ckpt")
    with pytest.raises(SystemExit) as stop:
        command(line)
    message = capsys.readouterr().err
    assert stop.value.code == 2 and cause in message and message.count("\n") == 1
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("line", "answer"),
    [
        ("fit --help", "--benchmark"),
        ("fit --benchmark lidar --model.island 3", "did you mean --model.islands?"),
        ("--trainer.max_epoch=3", "did you mean --trainer.max_epochs?"),
        ("fit --method okf --benchmark mot --data.pth x", "did you mean --data.path?"),
        ("fit --config paper --model.proposer.temprature 1", "VLLMProposer has no option"),
    ],
)
def test_help_and_a_mistyped_flag_do_not_load_torch(line, answer):
    program = "import sys; from ke.cli.main import main\ntry: main()\nfinally: print('torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", program, *line.split()], cwd=ROOT, capture_output=True, text=True)
    assert answer in done.stdout + done.stderr and done.stdout.endswith("False\n")


@pytest.mark.slow
@pytest.mark.parametrize(("benchmark", "path"), [("mot", "MOT17"), ("mot", "MOT20"), ("nclt", "NCLT")])
def test_a_search_runs_on_real_data(shared, tmp_path, benchmark, path):
    data = f"--benchmark {benchmark} --data.path {shared / path}"
    command(f"fit --method oke {data} {SHORT} --model.iterations 1 --out run {QUIET}")
    outcome = results(tmp_path / "run")
    assert outcome["attempts"]["scored"] and all(row["rmse"] > 0 for row in outcome["rows"].values())


@pytest.mark.parametrize("flags", [["--model.notes", "Slow: ships"], ["--model.notes=Slow: ships"]])
def test_notes_stay_text_and_leave_other_settings_alone(flags, capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--benchmark", "lidar", "--model.islands", "3", *flags, "--print_config"])
    settings = yaml.safe_load(capsys.readouterr().out)["model"]["init_args"]
    assert (settings["notes"], settings["islands"]) == ("Slow: ships", 3)
