import pickle
import socket
import sys
import threading
import traceback
from types import SimpleNamespace

import pytest
import yaml
from jsonargparse import ArgumentParser

from evolution.proposers.base import Parent, Problem, Proposer, Request
from evolution.proposers.openai import OpenAIProposer
from evolution.proposers.server import session
from evolution.proposers.vllm import VLLMProposer
from ke.data.system import System
from ke.errors import InputError
from ke.paths import CONF
from tests.evolution.server import MODEL, Answer, Error, serve

PROBLEM = Problem("Boats.", System.constant_velocity(2), "se", memory_size=0)
SIGNATURE = "def approximate(F, H, Q, R, x, P, z):\n"
KEY = "made-up-key-123"


def step(number):
    return f"{SIGNATURE}    return x + {number}, P\n"


def requests(count):
    return [Request((Parent(step(-1), 1.0),), children=2, seed=seed) for seed in range(count)]


def by_seed(body):
    return step(body["seed"])


@pytest.fixture(autouse=True)
def no_settings_from_outside(monkeypatch):
    monkeypatch.delenv("OPENAI_API_KEY", raising=False)
    monkeypatch.delenv("OPENAI_BASE_URL", raising=False)


def test_requests_run_together_and_come_back_in_order():
    together = threading.Barrier(4, timeout=5)

    def reply(body):
        together.wait()
        return by_seed(body)

    with serve(reply) as server:
        proposer = OpenAIProposer(base_url=server.url, temperature=0.3, max_tokens=99, concurrency=4)
        replies = proposer.propose(PROBLEM, requests(8))
    assert [reply.sources for reply in replies] == [(step(seed),) for seed in range(8)]
    assert replies[0].tokens == len(step(0).split())
    assert proposer.name == f"openai:{MODEL}"
    assert {(body["temperature"], body["max_tokens"]) for body in server.requests} == {(0.3, 99)}
    assert "continue_final_message" not in server.requests[0]


@pytest.mark.parametrize("text", ["    return x + 1, P\n```", f"```python\n{step(1)}```"], ids=["goes on", "restarts"])
def test_prefill_over_http(text):
    with serve(lambda body: text) as server:
        (reply,) = OpenAIProposer(base_url=server.url, prefill=True).propose(PROBLEM, requests(1))
    (body,) = server.requests
    assert reply.sources == (step(1),)
    assert body["messages"][-1] == {"role": "assistant", "content": f"```python\n{SIGNATURE}"}
    assert (body["continue_final_message"], body["add_generation_prompt"]) == (True, False)


def test_the_address_comes_from_the_option_then_the_environment(monkeypatch):
    assert OpenAIProposer().base_url == "http://127.0.0.1:8000/v1"
    with serve(by_seed) as first, serve(by_seed) as second:
        monkeypatch.setenv("OPENAI_BASE_URL", first.url)
        OpenAIProposer().propose(PROBLEM, requests(1))
        OpenAIProposer(base_url=second.url).propose(PROBLEM, requests(2))
    assert (len(first.requests), len(second.requests)) == (1, 2)


@pytest.mark.parametrize(
    ("answer", "problem"),
    [
        (None, "empty"),
        (Answer(None, "length"), "cut off"),
        (Answer(step(0), "length"), "cut off"),
        ("I would rather not.", "no filter"),
        (Error(400, "over the maximum context length"), "does not fit"),
        (Error(429, "slow down"), "slow down"),
        (Error(503), "503"),
    ],
)
def test_one_bad_reply_does_not_stop_the_search(answer, problem):
    with serve(lambda body: by_seed(body) if body["seed"] else answer) as server:
        proposer = OpenAIProposer(base_url=server.url)
        bad, good = proposer.propose(PROBLEM, requests(2))
        assert proposer.propose(PROBLEM, requests(1)) == [bad]
    assert (bad.sources, good.sources) == ((), (step(1),))
    assert problem in bad.problem


def test_a_failed_request_is_retried():
    answers = [Error(500), Error(429), step(0)]
    with serve(lambda body: answers.pop(0)) as server:
        assert OpenAIProposer(base_url=server.url).propose(PROBLEM, requests(1))[0].sources == (step(0),)


def test_a_slow_reply_times_out(monkeypatch):
    monkeypatch.setattr(session, "RETRIES", 0)
    release = threading.Event()
    with serve(lambda body: release.wait(5) and None) as server:
        (reply,) = OpenAIProposer(MODEL, server.url, timeout=0.1).propose(PROBLEM, requests(1))
        release.set()
    assert "no reply in 0.1 seconds" in reply.problem


@pytest.mark.parametrize("model", [None, MODEL])
def test_an_address_where_nothing_listens(monkeypatch, model):
    monkeypatch.setattr(session, "RETRIES", 0)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{reserved.getsockname()[1]}/v1"
        with pytest.raises(InputError, match=f"{url} cannot be reached"):
            OpenAIProposer(model, url).propose(PROBLEM, requests(1))


@pytest.mark.parametrize(
    ("model", "edit", "answer", "cause"),
    [
        ("typo", str, None, r"name \(typo\)"),
        (None, str, None, r"2 models \(a, b\)"),
        (None, lambda url: url.removesuffix("/v1"), None, "ends in /v1"),
        ("a", lambda url: url.removeprefix("http://"), None, "must look like"),
        ("a", lambda url: url.replace("/v1", "x/v1"), None, "must look like"),
        ("a", str, b"<html>", "not a reply"),
        ("a", str, Error(400, "seed is unsupported"), "seed is unsupported"),
    ],
)
def test_a_wrong_setting_raises_at_once(model, edit, answer, cause):
    with serve(lambda body: answer, models=("a", "b")) as server, pytest.raises(InputError, match=cause):
        OpenAIProposer(model, edit(server.url)).propose(PROBLEM, requests(2))


@pytest.mark.parametrize("model", [None, MODEL])
@pytest.mark.parametrize(("key", "cause"), [("", "needs"), (KEY, "refused"), (f"{KEY}\nmore", "characters")])
def test_a_wrong_key_raises_and_is_not_shown(monkeypatch, model, key, cause):
    monkeypatch.setenv("OPENAI_API_KEY", key)
    with serve(by_seed, key="another") as server, pytest.raises(InputError, match=cause) as caught:
        OpenAIProposer(model, server.url).propose(PROBLEM, requests(2))
    assert KEY not in "".join(traceback.format_exception(caught.value))


def test_the_key_is_sent_but_never_kept(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    with serve(lambda body: by_seed(body) if body["seed"] else Error(500, f"bad {KEY}"), key=KEY) as server:
        proposer = OpenAIProposer(base_url=server.url)
        bad, good = proposer.propose(PROBLEM, requests(2))
    assert good.sources
    assert bad.problem.endswith("bad [key]")
    assert KEY.encode() not in pickle.dumps(proposer)


@pytest.mark.parametrize("option", [{"temperature": -1}, {"max_tokens": 0}, {"concurrency": 0}, {"timeout": 0}])
def test_options_out_of_range(option):
    with pytest.raises(InputError, match=next(iter(option))):
        OpenAIProposer(**option)


@pytest.fixture
def vllm(monkeypatch):
    fake = SimpleNamespace(SamplingParams=SimpleNamespace, engines=[], batches=[], text=step, finish="stop", tail="")

    class LLM:
        def __init__(self, model, max_model_len=5000):
            fake.engines.append((model, max_model_len))
            self.limit = max_model_len

        def chat(self, messages, sampling_params, use_tqdm, add_generation_prompt, continue_final_message):
            assert add_generation_prompt != continue_final_message
            assert continue_final_message == (messages[0][-1]["role"] == "assistant")
            if any(len(chat[0]["content"]) > self.limit for chat in messages):
                raise Exception("longer than the maximum model length")
            fake.batches.append(sampling_params)
            samples = [
                SimpleNamespace(text=fake.text(params.seed), finish_reason=fake.finish, token_ids=[1, 2, 3])
                for params in sampling_params
            ]
            return [SimpleNamespace(prompt="..." + fake.tail, outputs=[sample]) for sample in samples]

    fake.LLM = LLM
    monkeypatch.setitem(sys.modules, "vllm", fake)
    return fake


def test_vllm_starts_once_when_first_needed_and_takes_one_batch(vllm):
    proposer = VLLMProposer("org/model", temperature=0.3, max_tokens=99, engine_args={"max_model_len": 4000})
    assert (proposer.name, proposer.propose(PROBLEM, []), vllm.engines) == ("vllm:org/model", [], [])
    for _ in range(2):
        replies = proposer.propose(PROBLEM, requests(3))
    assert [(reply.sources, reply.tokens) for reply in replies] == [((step(seed),), 3) for seed in range(3)]
    assert vllm.engines == [("org/model", 4000)]
    assert vllm.batches == 2 * [[SimpleNamespace(temperature=0.3, max_tokens=99, seed=seed) for seed in range(3)]]


def test_vllm_prefill(vllm):
    vllm.text = lambda seed: "    return x + 4, P\n```"
    assert VLLMProposer(prefill=True).propose(PROBLEM, requests(1))[0].sources == (step(4),)


def test_vllm_loses_only_the_overlong_prompt(vllm):
    batch = requests(3)
    batch[1] = Request((Parent(step("1" * 6000), 1.0),), children=1, seed=1)
    replies = VLLMProposer().propose(PROBLEM, batch)
    assert [reply.sources for reply in replies] == [(step(0),), (), (step(2),)]
    assert "does not fit" in replies[1].problem


@pytest.mark.parametrize(("ending", "expected"), [("But wait", ()), (f"</think>{step(1)}Next", (step(1),))])
def test_vllm_takes_no_drafts_from_reasoning_that_the_template_opened(vllm, ending, expected):
    vllm.tail, vllm.finish, vllm.text = "<think>\n", "length", lambda seed: step(0) + ending
    assert VLLMProposer().propose(PROBLEM, requests(1))[0].sources == expected


def test_vllm_names_a_wrong_engine_argument(vllm):
    with pytest.raises(InputError, match=r"could not start.*typo"):
        VLLMProposer(engine_args={"typo": 1}).propose(PROBLEM, requests(1))


def test_vllm_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "vllm", None)
    proposer = VLLMProposer()
    with pytest.raises(InputError, match="pip install"):
        proposer.propose(PROBLEM, requests(1))


@pytest.mark.parametrize(("name", "kind"), [("vllm", VLLMProposer), ("openai", OpenAIProposer)])
def test_the_shipped_configs_build_the_default_proposers(name, kind):
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--proposer", type=Proposer)
    config = yaml.safe_load((CONF / "proposers" / f"{name}.yaml").read_text())["model"]["init_args"]
    proposer = parser.instantiate(parser.parse_object(config)).proposer
    assert type(proposer) is kind
    assert vars(proposer) | {"_lock": None} == vars(kind()) | {"_lock": None}
