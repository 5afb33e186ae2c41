"""Damaged and hostile checkpoints. The worst that one of these can do is to make an empty file in the test's folder."""

import io
import json
import os
import shlex
import sys
from pathlib import Path

import pytest
import torch
import yaml

import ke
from baselines.okf import OKF
from evolution.search import Search
from ke.checkpoint_file import KEY
from ke.cli.main import main
from ke.cli.trust import check_saved_config
from ke.data.custom import Custom
from ke.data.lidar import Lidar
from ke.errors import InputError, Refused
from tests.problems import kalman_with, small_lidar
from tests.training import trainer_in

KEPT = Path(__file__).parents[2] / "kept" / "format-1" / "oke.ckpt"
PLANTED = {"class_path": "planted.Thing"}
OPENS_A_FILE = kalman_with("open('ran', 'w')")
COMMANDS = [
    "fit --trainer.logger false",
    "test --trainer.logger false",
    "score filter.py",
    "apply measurements.csv --out out.csv",
    "export --to numpy --out out.py",
    "export --to c --out out.h",
]


@pytest.fixture(autouse=True)
def nothing_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("planted.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()\nclass Thing: pass\n")
    Path("filter.py").write_text(kalman_with())
    Path("measurements.csv").write_text("x,y\n1,2\n2,3\n")
    yield
    sys.modules.pop("planted", None)
    assert not (tmp_path / "ran").exists()


class Pickled:
    def __reduce__(self):
        return open, (os.path.abspath("ran"), "w")


def edited(place, value, path="x.ckpt"):
    """A real checkpoint with a value put at a place, or with that place removed by `...`."""
    holder = checkpoint = torch.load(KEPT, weights_only=True)
    *way, last = [int(word) if word.isdigit() else word for word in place.split("/")]
    for key in way:
        holder = holder[key]
    if value is ...:
        del holder[last]
    else:
        holder[last] = value
    torch.save(checkpoint, path)
    return path


def error_of(capsys, command):
    with pytest.raises(SystemExit, match="2"):
        main(shlex.split(command))
    [line] = capsys.readouterr().err.splitlines()
    return line


def flipped():
    """One bit of Q."""
    data = bytearray(KEPT.read_bytes())
    Q = torch.load(KEPT, weights_only=True)[KEY]["filters"]["oke"]["noise"]["Q"]
    data[data.index(Q.numpy().tobytes())] ^= 1
    return bytes(data)


BAD = {
    "pickle": (lambda: edited("extra", Pickled()), "not a checkpoint of tensors and plain values"),
    "source": (lambda: edited(f"{KEY}/filters/oke/source", OPENS_A_FILE), "`open` is not allowed"),
    "newer": (lambda: edited(KEY, {"format": 7}), "format 7, and this version reads up to 6"),
    "cut": (lambda: Path("x.ckpt").write_bytes(KEPT.read_bytes()[:-200]), "x.ckpt is damaged"),
    "flipped": (lambda: Path("x.ckpt").write_bytes(flipped()), "x.ckpt is damaged"),
}


@pytest.mark.parametrize("kind", BAD)
def test_every_way_in_refuses_with_the_cause_and_writes_nothing(kind, capsys):
    make, cause = BAD[kind]
    make()
    before = set(os.listdir())
    for command in COMMANDS:
        assert cause in error_of(capsys, f"{command} --ckpt_path x.ckpt")
    for load in (
        ke.load,
        Search.load_from_checkpoint,
        *[Lidar.load_from_checkpoint] * (kind != "source"),
    ):  # data needs no filter
        with pytest.raises(InputError, match=cause):
            load("x.ckpt")
    assert set(os.listdir()) == before


def test_a_stream_is_not_unpickled_whatever_the_caller_or_the_environment_says(monkeypatch):
    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")
    data = Path(edited("extra", Pickled())).read_bytes()
    for options in ({}, {"weights_only": False}):
        with pytest.raises(Exception, match="Weights only load failed"):
            OKF.load_from_checkpoint(io.BytesIO(data), **options)


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        (f"{KEY}/format", True, "not a checkpoint of Kalman Evolve"),
        (f"{KEY}/benchmark", "lidar\nopen('ran', 'w')", "not a line of text"),
        (f"{KEY}/method", ..., "lacks 'method'"),
        (f"{KEY}/filters/kf", ..., "lacks the Kalman filter"),
        (f"{KEY}/filters/kf/source", OPENS_A_FILE, "`open` is not allowed"),
        (f"{KEY}/filters/oke/source", kalman_with("x = x @ z"), "in a filter of x.ckpt"),
        (f"{KEY}/filters/oke/source", None, "not text"),
        (f"{KEY}/filters/oke/task", "--help", "do not fit together"),
        (f"{KEY}/filters/oke/memory_size", 10**12, "memory's size"),
        (f"{KEY}/filters/oke/noise/Q", torch.eye(4), "Q must be 4 by 4 finite float64"),
        (f"{KEY}/filters/oke/noise/R", torch.full((2, 2), torch.nan).double(), "R must be"),
        (f"{KEY}/filters/oke/noise/P0", [[1.0]], "P0 must be"),
        (f"{KEY}/filters/oke/system/position", (0, 9), "scored components"),
        (f"{KEY}/filters/oke/system/doppler", True, "Doppler"),
        (f"{KEY}/filters/oke/system/dt", "1", "finite numbers"),
        ("hyper_parameters/proposer", PLANTED, "plain values"),
        ("datamodule_hyper_parameters", "planted.yaml", "wrong type"),
        ("state_dict", ..., "lacks 'state_dict'"),
    ],
    ids=lambda value: value if isinstance(value, str) and "/" in value else "",
)
def test_each_part_is_checked(place, value, cause):
    with pytest.raises(InputError, match=cause):
        ke.load(edited(place, value))


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        ("search/population/members/0/source", OPENS_A_FILE, "`open` is not allowed"),
        ("search/start/noise/Q", torch.eye(2).double(), "Q must be 4 by 4"),
        ("callbacks/WinnerSelection/champion/source", OPENS_A_FILE, "`open` is not allowed"),
        ("search/ledger", ..., "lacks 'ledger'"),
    ],
    ids=["member", "start", "champion", "ledger"],
)
def test_a_search_checks_what_it_goes_on_from(place, value, cause, tmp_path):
    with pytest.raises(InputError, match=cause) as caught:
        module = Search.load_from_checkpoint(KEPT)
        trainer_in(tmp_path).fit(module, datamodule=small_lidar(), ckpt_path=edited(place, value), weights_only=True)
    assert isinstance(caught.value, Refused) == (value is OPENS_A_FILE)


def test_load_from_checkpoint_builds_no_class_that_the_file_names():
    checkpoint = torch.load(KEPT, weights_only=True)
    by_lightning = {"_instantiator": "lightning.pytorch.cli.instantiate_module"}
    checkpoint["hyper_parameters"] |= by_lightning
    checkpoint["hparams"] = {"proposer": "planted.Thing"}  # an old name for the above, which Lightning still reads
    checkpoint["datamodule_hyper_parameters"] = {"problem": {"track": PLANTED}, **by_lightning}
    torch.save(checkpoint, "x.ckpt")
    assert Search.load_from_checkpoint("x.ckpt").filters["oke"].source == ke.load(KEPT).source
    assert isinstance(Custom.load_from_checkpoint("x.ckpt"), Custom)


@pytest.mark.parametrize("named", [PLANTED, json.dumps(PLANTED)], ids=["mapping", "text"])
def test_the_commands_build_no_class_that_the_datas_settings_name(named, capsys):
    checkpoint = torch.load(KEPT, weights_only=True)
    checkpoint[KEY]["benchmark"] = "custom"
    checkpoint["datamodule_hyper_parameters"] = {"path": "measurements.csv", "problem": {"track": named}}
    torch.save(checkpoint, "x.ckpt")
    for command in COMMANDS[:3]:
        assert "the problem" in error_of(capsys, f"{command} --ckpt_path x.ckpt")


def test_a_run_does_not_go_on_with_a_class_in_its_config_until_the_user_names_that(capsys):
    Path("run/checkpoints").mkdir(parents=True)
    Path("run/config.yaml").write_text(yaml.safe_dump({"trainer": {"callbacks": [PLANTED]}}))
    resume = f"fit --ckpt_path {edited('extra', 1, 'run/checkpoints/last.ckpt')}"
    message = error_of(capsys, resume)
    assert "'trainer.callbacks' to 'planted.Thing'" in message
    assert not Path("ran").exists()
    error_of(capsys, f"{resume} {message.partition(', add ')[2]}")  # it is no callback, but it has been imported
    Path("ran").unlink()


def proposer_with(**settings):
    return {"model": {"init_args": {"proposer": {"init_args": settings}}}}


@pytest.mark.parametrize(
    ("config", "flags"),
    [
        ({"data": PLANTED}, "--data planted.Thing"),
        ({"model.proposer": "planted.Thing"}, "--model.proposer=planted.Thing"),
        ({"trainer": {"logger": "planted.Thing"}}, "--trainer.logger planted.Thing"),
        ({"trainer": {"callbacks": json.dumps([PLANTED])}}, None),
        ({"trainer": {"callbacks": [{"class_path": "Thing"}]}}, "--trainer.callbacks+=Thing"),
        ({"trainer": "more"}, None),
        (proposer_with(proposers=[PLANTED]), None),
        (proposer_with(template="mine"), "--model.proposer.template mine"),
        (proposer_with(base_url="http://127.0.0.1:1/v1"), "--model.proposer.base_url http://127.0.0.1:1/v1"),
        (
            proposer_with(engine_args={"trust_remote_code": True}),
            "--model.proposer.engine_args '{trust_remote_code: true}'",
        ),
        (proposer_with(engine_args={"logits_processors": ["planted:Thing"]}), None),
    ],
)
def test_a_setting_that_could_do_harm_needs_the_users_word(config, flags, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "made-up")
    Path("more").write_text(yaml.safe_dump({"callbacks": [PLANTED]}))
    with pytest.raises(InputError, match=r"add --config config\.yaml"):
        check_saved_config(Path("config.yaml"), config, [], ["--model.notes", "planted.Thing"])
    check_saved_config(Path("config.yaml"), config, [] if flags else [config], shlex.split(flags or ""))


@pytest.mark.parametrize(
    "flags",
    [
        "--benchmark doppler_free --method kalmannet --trainer.max_time 00:01:00:00 --trainer.strategy ddp",
        "--benchmark mot --config mixed --data.path ../some.where --model.notes 'Slow ships, mostly.'",
        "--benchmark nclt --config paper --model.proposer.engine_args '{dtype: bfloat16, max_model_len: 9}'",
        "--benchmark custom --data.problem a.yaml --proposer openai --model.proposer.base_url http://127.0.0.1:1/v1",
    ],
)
def test_the_config_of_an_ordinary_run_is_taken_without_it(flags, monkeypatch, capsys):
    monkeypatch.delenv("OPENAI_API_KEY", raising=False)
    with pytest.raises(SystemExit):
        main(["fit", *shlex.split(flags), "--print_config"])
    config = yaml.safe_load(capsys.readouterr().out)
    assert "class_path" in config["model"]
    check_saved_config(Path("config.yaml"), config, [], [])


def test_to_repeat_the_method_of_a_run_keeps_its_proposer(capsys):
    Path("run/checkpoints").mkdir(parents=True)
    model = {
        "class_path": "evolution.search.Search",
        "init_args": {"proposer": "evolution.proposers.vllm.VLLMProposer"},
    }
    Path("run/config.yaml").write_text(yaml.safe_dump({"model": model}))
    last = edited("extra", 1, "run/checkpoints/last.ckpt")
    with pytest.raises(SystemExit):
        main(["fit", "--method", "oke", "--ckpt_path", last, "--print_config"])
    assert "VLLMProposer" in capsys.readouterr().out
