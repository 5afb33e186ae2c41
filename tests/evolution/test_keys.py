import logging
import pickle
import shlex
import traceback
import zipfile
from urllib.parse import quote

import pytest

from evolution.proposers.openai import OpenAIProposer
from evolution.proposers.server.credentials import without_key
from ke.cli.main import main
from ke.errors import InputError
from tests.evolution.asking import PROBLEM, by_seed, requests, step
from tests.evolution.server import MODEL, Answer, Error, serve
from tests.problems import kalman_with

SECRET = "0123456789abcdef"
KEY = f"made-up/{SECRET}+key"
FIT = "fit --method ke --benchmark lidar --task se --proposer openai --trainer.max_epochs 1 --model.fit_iterations 0 "
FIT += "--model.islands 1 --model.iterations 2 --model.prompts 4 --model.workers 1 --model.textbook false "
FIT += "--data.train_tracks 10 --data.validation_tracks 5 --data.test_tracks 5"


@pytest.mark.parametrize("model", [None, MODEL])
@pytest.mark.parametrize(("key", "cause"), [("", "needs"), (KEY, "refused"), (f"{KEY}\nmore", "characters")])
def test_a_wrong_key_raises_and_is_not_shown(monkeypatch, model, key, cause):
    monkeypatch.setenv("OPENAI_API_KEY", key)
    with serve(by_seed, key="another") as server, pytest.raises(InputError, match=cause) as caught:
        OpenAIProposer(model, server.url).check()
    assert SECRET not in "".join(traceback.format_exception(caught.value))


def test_the_key_is_sent_but_never_kept(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    with serve(lambda body: by_seed(body) if body["seed"] else Error(500, f"bad {KEY}"), key=KEY) as server:
        proposer = OpenAIProposer(base_url=server.url)
        bad, good = proposer.propose(PROBLEM, requests(2))
    assert good.sources
    assert bad.problem.endswith("bad [key]")
    assert SECRET.encode() not in pickle.dumps(proposer)


@pytest.mark.parametrize("echo", [KEY[:-5], KEY[3:], quote(KEY, safe=""), KEY.replace("/", "\\/")])
def test_an_echo_that_is_cut_or_escaped_is_hidden_too(echo):
    assert SECRET not in without_key(f"bad key {echo}.", KEY)


def test_a_placeholder_for_a_key_leaves_the_filters_whole(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "x")
    with serve(by_seed, key="x") as server:
        assert OpenAIProposer(base_url=server.url).propose(PROBLEM, requests(1))[0].sources == (step(0),)


@pytest.mark.parametrize("url", ["http://me:{0}@{1}/v1", "me:{0}@{1}", "http://{1}/v1?key={0}", "http://{1}/{0}/v1"])
@pytest.mark.parametrize("in_environment", [False, True])
def test_credentials_in_the_address_are_refused_with_the_fix(monkeypatch, tmp_path, capsys, url, in_environment):
    monkeypatch.setenv("OPENAI_API_KEY", SECRET)
    with serve(by_seed) as server, pytest.raises(SystemExit):
        url = url.format(SECRET, server.url.split("/")[2])
        monkeypatch.setenv("OPENAI_BASE_URL", url if in_environment else server.url)
        main([*shlex.split(FIT), "--out", str(tmp_path), *["--model.proposer.base_url", url] * (not in_environment)])
    out, error = capsys.readouterr()
    assert "put the key in OPENAI_API_KEY" in error and SECRET not in out + error
    assert not server.requests and not any(tmp_path.iterdir())


@pytest.mark.slow
def test_no_file_of_a_run_and_no_output_holds_a_key_that_the_server_echoes(monkeypatch, tmp_path, capfd, caplog):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    for name in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    caplog.set_level(logging.INFO)
    echoes = [
        kalman_with(f"R = 0.5 * R  # {KEY}"),
        kalman_with(f"R = {{}}['{KEY}']"),
        Answer(f"Your key is {KEY}", KEY),
        Error(400, f"{'.' * 280} Bearer {KEY}"),
        Error(500, KEY),
        {"error": {"detail": [{"input": KEY}]}},
    ]
    seeds = {}

    def reply(body):
        return echoes[seeds.setdefault(body["seed"], len(seeds)) % len(echoes)]

    with serve(reply, key=KEY) as server:
        main([*shlex.split(FIT), "--out", str(tmp_path / "run"), "--model.proposer.base_url", server.url])
    contents = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    for path in filter(zipfile.is_zipfile, list(contents)):
        with zipfile.ZipFile(path) as archive:
            contents[path] += b"".join(map(archive.read, archive.namelist()))
    assert {".yaml", ".json", ".jsonl", ".ckpt", ".py", ".wandb"} <= {path.suffix for path in contents}
    assert contents[tmp_path / "run" / "attempts.jsonl"].count(b"[key]") >= 5
    assert [path for path, content in contents.items() if SECRET[:12].encode() in content] == []
    assert SECRET[:12] not in "".join([*capfd.readouterr(), caplog.text])
