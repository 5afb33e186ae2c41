import pickle
import sys
import threading
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import yaml
from jsonargparse import ArgumentParser

from evolution.proposers.base import Parent, Proposer, Reply, Request
from evolution.proposers.mixed import MixedProposer
from evolution.proposers.openai import OpenAIProposer
from evolution.proposers.vllm import VLLMProposer
from ke.errors import InputError
from ke.paths import CONF
from tests.evolution.asking import PROBLEM, SIGNATURE, by_seed, requests, step
from tests.evolution.server import MODEL, Broken, Error, serve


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


def test_a_reply_is_streamed_while_another_is_still_awaited():
    release = threading.Event()
    with serve(lambda body: (body["seed"] or release.wait(20)) and by_seed(body)) as server:
        stream = OpenAIProposer(MODEL, server.url).stream(PROBLEM, requests(2))
        assert next(stream)[0] == 1
        release.set()
        assert [(index, reply.sources) for index, reply in stream] == [(0, (step(0),))]


def test_concurrency_bounds_all_threads_together():
    full, room = threading.Barrier(3, timeout=20), threading.Semaphore(3)

    def reply(body):
        if not room.acquire(blocking=False):
            return "one too many"
        full.wait()
        time.sleep(0.02)
        room.release()
        return by_seed(body)

    with serve(reply) as server, ThreadPoolExecutor(3) as pool:
        proposer = OpenAIProposer(base_url=server.url, concurrency=3)
        batches = list(pool.map(lambda _: proposer.propose(PROBLEM, requests(4)), range(3)))
    assert [[reply.sources for reply in batch] for batch in batches] == 3 * [[(step(seed),) for seed in range(4)]]


@pytest.mark.parametrize("answer", [Broken("drips"), Error(429, headers={"Retry-After": "50"})], ids=["open", "waits"])
def test_close_abandons_requests_and_later_ones_work(answer):
    arrived = threading.Event()
    with serve(lambda body: by_seed(body) if arrived.is_set() else arrived.set() or answer) as server:
        proposer = OpenAIProposer(MODEL, server.url, concurrency=1)
        with ThreadPoolExecutor(1) as pool:
            waiting = pool.submit(proposer.propose, PROBLEM, requests(3))
            assert arrived.wait(20)
            proposer.close()
            assert isinstance(waiting.exception(20), CancelledError)
        assert len(server.requests) == 1
        assert proposer.propose(PROBLEM, requests(1))[0].sources == (step(0),)


class Plain(Proposer):
    """As a user writes one."""

    name = "plain"

    def propose(self, problem, requests):
        return [Reply((step(request.seed),)) for request in requests]


def test_a_mix_streams_checks_and_pickles_with_a_proposer_that_only_proposes():
    with serve(by_seed) as server:
        mix = MixedProposer([OpenAIProposer(base_url=server.url), Plain()])
        mix.check()
        replies = dict(mix.stream(PROBLEM, requests(8)))
        copy = pickle.loads(pickle.dumps(mix))
        assert copy.propose(PROBLEM, requests(8)) == mix.propose(PROBLEM, requests(8))
        mix.close()
        with pytest.raises(InputError, match="typo"):
            MixedProposer([Plain(), OpenAIProposer("typo", server.url)]).check()
    assert [replies[seed].sources for seed in range(8)] == [(step(seed),) for seed in range(8)]
    assert {reply.proposer for reply in replies.values()} == {"plain", f"openai:{MODEL}"}
    assert (mix.concurrent, mix.costly, Plain().concurrent, Plain().costly) == (True, True, False, False)


@pytest.mark.parametrize(
    "option",
    [
        *({"temperature": -1}, {"max_tokens": 0}, {"concurrency": 0}, {"timeout": 0}, {"patience": -1}),
        *({"extra_body": body} for body in ({"stream": True}, {"model": "other"}, {"top_p": float("nan")})),
    ],
)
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


def test_vllm_gives_each_reply_as_it_ends_if_it_can_queue_prompts(vllm):
    queue = []

    def enqueue_chat(self, *args, **kwargs):
        (output,) = self.chat(*args, **kwargs)
        queue.append(SimpleNamespace(**vars(output), finished=True, request_id=str(10 + len(queue))))
        return [f"{queue[-1].request_id}-9f3a"]

    vllm.LLM.enqueue_chat = enqueue_chat
    vllm.LLM.llm_engine = SimpleNamespace(has_unfinished_requests=lambda: bool(queue), step=lambda: [queue.pop()])
    arrivals = [(index, reply.sources, len(queue)) for index, reply in VLLMProposer().stream(PROBLEM, requests(3))]
    assert arrivals == [(index, (step(index),), index) for index in (2, 1, 0)]


def test_vllm_keeps_its_own_temperature_if_ours_is_unset(vllm):
    VLLMProposer(temperature=None, max_tokens=99).propose(PROBLEM, requests(1))
    assert vllm.batches == [[SimpleNamespace(max_tokens=99, seed=0)]]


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
    assert pickle.dumps(proposer) == pickle.dumps(kind())
