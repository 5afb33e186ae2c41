import asyncio
import itertools
import json
import socket
import threading
import time
from email.utils import formatdate
from urllib.parse import urlsplit

import pytest

from evolution.proposers.base import ServerDown
from evolution.proposers.language_model import Completion
from evolution.proposers.openai import OpenAIProposer
from evolution.proposers.server import session
from evolution.proposers.server.client import Fault, retry_after
from evolution.search import Search
from ke.errors import InputError
from tests.evolution.asking import PROBLEM, by_seed, requests, step
from tests.evolution.server import MODEL, Answer, Broken, Error, serve
from tests.problems import kalman_with, small_lidar
from tests.training import trainer_in

USAGE = {"usage": {"prompt_tokens": 7, "completion_tokens": 3}}
RETRIED = {
    "429": Error(429, "slow down"),
    "500": Error(500),
    "503": Error(503, headers={}),
    "408": Error(408),
    "402": Error(402),
    "broke off": Broken("before"),
    "broke off the connection": Broken("within"),
    "web page": b"<html>Bad gateway</html>",
    "not a reply": b'{"choices": [{"mess',
    "sent something": b"",
    "something that": b"[" * 100_000,
    "of the OpenAI": {"choices": []},
    "OpenAI API": {"choices": [{"message": None}], "usage": "none"},
    "an error: upstream ?[2J?": {"error": {"message": "upstream\n\x1b[2J\ud800"}},
}
COUNTED = {
    "is empty": None,
    "empty": " \n",
    "reply is empty": {"choices": [{"message": {"content": 7}}], "usage": {"completion_tokens": float("nan")}},
    "cut off": Answer(None, "length"),
    "cut off (length)": Answer(step(0), "length"),
    "no filter": "I would rather not.",
    "does not fit": Error(400, "over the maximum context length"),
    "not fit": Error(400, "too many", code="context_length_exceeded"),
    "model's context": Error(413),
    "400: flagged": Error(400, "flagged"),
}


def checked(server, **options):
    proposer = OpenAIProposer(base_url=server.url, **options)
    proposer.check()
    return proposer


def ask(proposer, count=1):
    return proposer.propose(PROBLEM, requests(count))


@pytest.mark.slow
@pytest.mark.parametrize("problem", RETRIED | COUNTED)
def test_a_request_that_keeps_failing_costs_only_itself(problem):
    free = {"choices": [{"message": {"content": "OK"}, "finish_reason": "stop"}]}  # so that no reply is charged for it
    with serve(
        lambda body: by_seed(body) if body["seed"] else (RETRIED | COUNTED)[problem], trial=lambda _: free
    ) as server:
        proposer = checked(server)
        bad, good = ask(proposer, 2)
        assert len(server.requests) == 2 + bad.retries
        assert ask(proposer) == [bad]
    assert (bad.sources, good.sources) == ((), (step(1),))
    assert problem in bad.problem
    assert bad.retries == session.RETRIES * (problem in RETRIED)


def test_retries_and_the_tokens_of_every_try_are_counted():
    answers = [{"choices": None, **USAGE}, Broken(), {"error": "lost", **USAGE}, step(0), Answer("def a", "length")]
    with serve(lambda body: answers.pop(0)) as server:
        proposer = checked(server)
        (whole,), (cut,) = ask(proposer), ask(proposer)
    assert (whole.sources, whole.retries, cut.tokens) == ((step(0),), 3, 2)
    assert whole.tokens + cut.tokens == server.tokens + 2 * 3
    assert whole.prompt_tokens + cut.prompt_tokens == server.prompt_tokens + 2 * 7


def test_the_check_is_not_charged_to_a_request_that_got_nothing():
    with serve(lambda body: by_seed(body) if body["seed"] else Error(400)) as server:
        lost, paid = ask(checked(server, concurrency=1), 2)
    assert (lost.tokens, lost.prompt_tokens, paid.prompt_tokens) == (0, 0, server.prompt_tokens)


def test_a_reply_in_parts_is_joined():
    parts = [{"type": "thinking", "thinking": step(1)}, {"type": "text", "text": step(0)}]
    with serve(lambda body: {"choices": [{"message": {"content": parts}}]}) as server:
        assert ask(checked(server))[0].sources == (step(0),)


@pytest.mark.parametrize("drips", [False, True])
def test_the_timeout_covers_the_whole_reply(monkeypatch, drips):
    monkeypatch.setattr(session, "RETRIES", 1)
    release = threading.Event()
    with serve(lambda body: Broken("drips") if drips else release.wait(20) and None) as server:
        (reply,) = ask(OpenAIProposer(MODEL, server.url, timeout=0.1))
        release.set()
    assert ("no reply in 0.1 seconds" in reply.problem, reply.retries) == (True, 1)


@pytest.mark.parametrize(
    ("header", "least", "most"),
    [
        (lambda: "7", 7, 7),
        (lambda: formatdate(time.time() + 30, usegmt=True), 20, 31),
        (lambda: "Wed, 21 Oct 2015 07:28:00 GMT", 0, 0),
        (lambda: "86400", 60, 60),
        (lambda: "inf", 60, 60),
        *((text.__str__, 0.001, 0.002) for text in ("soon", "nan", "-5", "Wed, 21 Oct 99999999999999 07:28:00 GMT")),
    ],
)
def test_retry_after_is_obeyed_within_bounds(monkeypatch, header, least, most):
    waits, wait = [], session.wait
    monkeypatch.setattr(session, "wait", lambda *args: waits.append(wait(*args)) or 0)
    with serve(lambda body: step(0) if waits else Error(429, headers={"Retry-After": header()})) as server:
        assert ask(checked(server))[0].sources == (step(0),)
    assert least <= waits[0] <= most


def test_a_date_is_read_on_the_servers_clock_and_a_server_that_is_down_is_not_hammered():
    assert retry_after({"retry-after": "Wed, 21 Oct 2015 07:28:09 GMT", "date": "Wed, 21 Oct 2015 07:28:00 GMT"}) == 9
    assert session.wait(Fault("passing", "", retry_after=0), 5000, down=True) >= session.LONGEST_WAIT / 2


def test_a_restart_loses_no_request():
    with serve(by_seed) as first:
        proposer = checked(first)
    stream = proposer.stream(PROBLEM, requests(3))
    time.sleep(0.4)  # many times what the retries of one request take
    with serve(by_seed, port=urlsplit(first.url).port):
        assert {index: reply.sources for index, reply in stream} == {seed: (step(seed),) for seed in range(3)}


@pytest.mark.parametrize("status", [503, 404])
def test_a_restart_behind_a_proxy_loses_no_request(status):
    with serve(by_seed) as server:
        ask(proposer := checked(server))
        server.outage = Error(status)
        stream = proposer.stream(PROBLEM, requests(3))
        time.sleep(0.3)
        server.outage = None
        assert all(reply.sources for _, reply in stream)


def test_a_server_that_stays_away_is_down(caplog):
    with serve(by_seed) as server:
        proposer = checked(server, patience=0.2)
    with pytest.raises(ServerDown, match=r"down for 0\.2 seconds.*cannot be reached"):
        ask(proposer, 3)
    assert caplog.text.count("Trying again for up to 0.2 seconds") == 1


@pytest.mark.parametrize("count", [1, 40])
@pytest.mark.parametrize("answer", [Error(500, "melting"), Error(400, "melting")], ids=["fails", "rejects"])
def test_a_server_that_lists_its_model_but_answers_nothing_is_down(answer, count):
    with serve(lambda body: answer if len(server.requests) > 1 else step(0)) as server:
        ask(proposer := checked(server, patience=0.05))
        with pytest.raises(ServerDown, match="melting"):
            for _ in range(session.SUSPECT):
                ask(proposer, count)


def test_a_server_that_is_busy_with_one_slow_reply_is_not_down():
    done = threading.Event()

    def reply(body):
        if body["seed"] == 0:
            time.sleep(0.3)
            done.set()
        return by_seed(body) if done.is_set() else Error(429)

    with serve(reply) as server:
        assert all(reply.sources for reply in ask(checked(server, patience=0), 12))


def test_a_request_that_brings_the_server_down_each_time_is_given_up():
    class Crashing:
        def __init__(self):
            self.url, self.crashes = "the test's", 0

        async def models(self):
            return [MODEL]

        async def chat(self, body):
            if body:
                self.crashes += 1
                await running.complete({})  # it comes back, and answers another
                return Fault("unreachable", "crashed")
            return Completion("fine")

    async def poison():
        await running.find_model(MODEL)
        return await running.complete({"prompt": "poison"})

    running = session.Session(client := Crashing(), 2, 60)
    assert asyncio.run(poison()).problem == "the server crashed"
    assert client.crashes == session.OUTAGES + 1


@pytest.mark.parametrize("answer", [Error(401), Error(402, headers={}), Error(429, code="insufficient_quota")], ids=str)
def test_a_key_or_its_credit_that_runs_out_ends_the_search_at_once(answer):
    answers = [step(0), answer]
    with serve(lambda body: answers.pop(0)) as server:
        ask(proposer := checked(server))
        with pytest.raises(ServerDown, match=r"OPENAI_API_KEY|credit"):
            ask(proposer)


@pytest.mark.parametrize("call", [OpenAIProposer.check, ask])
@pytest.mark.parametrize("model", [None, MODEL])
def test_an_address_where_nothing_listens(model, call):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{reserved.getsockname()[1]}/v1"
        with pytest.raises(InputError, match=f"{url} cannot be reached"):
            call(OpenAIProposer(model, url))


@pytest.mark.parametrize("call", [OpenAIProposer.check, ask])
@pytest.mark.parametrize(
    ("model", "edit", "cause"),
    [
        ("typo", str, r"name \(typo\)"),
        (None, str, r"2 models \(a, b\)"),
        (None, lambda url: url.removesuffix("/v1"), "ends in /v1"),
        ("a", lambda url: url.removesuffix("/v1"), "ends in /v1"),
        ("a", lambda url: url.removeprefix("http://"), "must look like"),
        ("a", lambda url: url.replace("/v1", "x/v1"), "must look like"),
    ],
)
def test_a_wrong_setting_raises_at_once(model, edit, cause, call):
    with serve(by_seed, models=("a", "b")) as server, pytest.raises(InputError, match=cause) as caught:
        call(OpenAIProposer(model, edit(server.url)))
    assert not isinstance(caught.value, ServerDown)
    assert len(server.trials + server.requests) <= 1


@pytest.mark.parametrize(("answer", "cause"), [(b"<html>", "web page"), (Error(400, "no seed"), "no seed")])
def test_a_server_that_takes_none_of_the_first_requests_stops_the_search(answer, cause):
    with serve(lambda body: answer) as server, pytest.raises(InputError, match=cause):
        ask(OpenAIProposer(MODEL, server.url), 2)


def test_the_check_costs_one_short_request_which_is_counted():
    with serve(by_seed) as server:
        checked(server, model=MODEL)
        with pytest.raises(InputError, match="template"):
            checked(server, template="absent.jinja")
        assert (len(server.trials), server.requests) == (1, [])
        with pytest.raises(InputError, match=f"it lists {MODEL}"):
            checked(server, model="typo")
    with serve(by_seed, models=None) as server:
        (reply,) = ask(checked(server, model="any"))
    assert len(server.trials) == 1
    assert (reply.tokens, reply.prompt_tokens) == (server.tokens, server.prompt_tokens)


@pytest.mark.parametrize("for_good", [False, True])
def test_a_search_finishes_when_a_third_of_its_requests_fail(tmp_path, for_good):
    faults, turns, seeds = [*RETRIED.values(), *COUNTED.values()], itertools.count(1), {}

    def reply(body):
        turn = next(turns)
        turn = seeds.setdefault(body["seed"], len(seeds) + 1) if for_good else turn
        return faults[turn * 7 % len(faults)] if turn % 3 == 0 else kalman_with(f"R = {1 + turn % 4} * R")

    with serve(reply) as server:
        proposer = OpenAIProposer(base_url=server.url, concurrency=4)
        settings = {"islands": 2, "iterations": 3, "prompts": 4, "fit_iterations": 0, "workers": 1, "textbook": False}
        search = Search("se", "least_squares", proposer, **settings)
        trainer_in(tmp_path).fit(search, datamodule=small_lidar(10))
    attempts = [json.loads(line) for line in (tmp_path / "attempts.jsonl").read_text().splitlines()]
    lost = [attempt for attempt in attempts if attempt["status"] == "empty"]
    assert len(attempts) == 24 and all(attempt["reason"] for attempt in lost)
    assert len(lost) == 8 if for_good else len(lost) < 8
    assert search.details()["tokens"] == server.tokens
