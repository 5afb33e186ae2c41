"""Hosted models and local servers, each played by a loopback server with the habits that its users report."""

import json
import shlex

import pytest
import yaml

from evolution.proposers.base import ServerDown
from evolution.proposers.openai import OpenAIProposer
from ke.cli.main import main
from ke.errors import InputError
from tests.evolution.asking import PROBLEM, requests, step
from tests.evolution.server import MODEL, Answer, Error, serve
from tests.ke.training.runs import SEARCH, status_of

DRAFT = f"Let me try this.\n```python\n{step(9)}```\nBut wait, the"


def gemini(body):
    if unknown := [f'Unknown name "{name}": Cannot find field.' for name in ("seed", "top_k") if name in body]:
        return Error(400, body=[{"error": {"code": 400, "message": "\n".join(["Invalid JSON payload.", *unknown])}}])
    return step(0)


def reasoning_model(body):
    if "max_tokens" in body:
        return Error(400, "'max_tokens' is not supported with this model. Use 'max_completion_tokens' instead.")
    if "temperature" in body:
        return Error(400, body={"error": {"message": "Only the default is supported.", "param": "temperature"}})
    return step(0)


def claude(body):
    if body.get("n", 1) != 1:
        return Error(400, "n: Input should be 1")
    return Error(400, "`temperature` is deprecated for this model.") if "temperature" in body else step(0)


def router(body):
    if not isinstance(answer := claude(body), Error):
        return answer
    raw = json.dumps({"error": {"message": answer.message}}, indent=1)
    return Error(400, body={"error": {"message": "Provider returned error", "metadata": {"raw": raw}}})


def strict(body):
    """Its refusal is long, and names the parameter at the end."""
    if "max_completion_tokens" in body:
        return Error(422, body={"detail": [{"msg": "no\n" * 200, "loc": ["body", "max_completion_tokens"]}]})
    return step(0)


def without_limit(body):
    return next((Error(400, f"Unknown field {name}") for name in body if name.startswith("max_")), step(0))


def checked(server, **options):
    proposer = OpenAIProposer(MODEL, server.url, **options)
    proposer.check()
    return proposer


def ask(proposer, count=1):
    return proposer.propose(PROBLEM, requests(count))


def optional(body):
    return {name: value for name, value in body.items() if name not in ("model", "messages")}


@pytest.mark.parametrize(
    ("provider", "extra_body", "sent", "said"),
    [
        (gemini, {"top_k": 5, "n": 1}, "temperature max_tokens n", ["leave out seed", "leave out top_k"]),
        (
            reasoning_model,
            {},
            "seed max_completion_tokens",
            ["send max_tokens as max_completion_tokens", "leave out temperature"],
        ),
        (claude, {"n": 2}, "seed max_tokens", ["leave out n", "leave out temperature"]),
        (router, {"n": 1}, "seed max_tokens n", ["leave out temperature"]),
        (
            strict,
            {"max_completion_tokens": 99, "n": 1},
            "temperature seed max_tokens n",
            ["send max_completion_tokens as max_tokens"],
        ),
        (without_limit, {}, "temperature seed", ["leave out max_tokens", "leave out max_completion_tokens"]),
    ],
)
def test_the_check_finds_what_a_provider_refuses_and_says_so_once(caplog, provider, extra_body, sent, said):
    with serve(provider, trial=provider) as server:
        proposer = checked(server, max_tokens=99, extra_body=extra_body)
        assert [message.partition(".")[0].removeprefix("Requests ") for message in caplog.messages] == said
        proposer.close()
        replies = ask(proposer, 3)
    assert [(reply.sources, reply.retries) for reply in replies] == 3 * [((step(0),), 0)]
    for body in server.requests:
        assert optional(body).keys() == set(sent.split())
        assert all(value == 99 for name, value in body.items() if name.startswith("max_"))
    assert len(caplog.messages) == len(said)


def test_requests_that_are_refused_together_are_all_mended(caplog):
    with serve(reasoning_model) as server:
        assert all(reply.sources for reply in ask(checked(server, max_tokens=99), 12))
    assert len(caplog.messages) == 2


def test_a_parameter_that_is_named_but_not_at_fault_stays(caplog):
    flagged = Error(400, "The prompt was flagged: temperature, seed, max_tokens")
    answers = [flagged] * 4
    with serve(lambda body: answers.pop() if answers else step(0)) as server:
        proposer = checked(server, max_tokens=99)
        assert "flagged" in ask(proposer)[0].problem
        assert ask(proposer)[0].sources
    assert optional(server.requests[-1]) == {"temperature": 0.8, "seed": 0, "max_tokens": 99}
    assert not caplog.messages


def test_a_reply_that_ran_out_of_tokens_as_a_400_keeps_its_limit():
    spent = Error(400, "Could not finish the message because max_tokens or model output limit was reached.")
    with serve(lambda body: spent, trial=lambda body: spent) as server:
        (reply,) = ask(checked(server, max_tokens=5))
    assert "cut off (length)" in reply.problem
    assert [body["max_tokens"] for body in server.trials + server.requests] == [5, 5]


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (Error(400, body=[{"error": {"message": "API key not valid."}}]), "answered 400: API key not valid.$"),
        (Error(400, "max_tokens is above the context length"), "says that the prompt does not fit.*max_tokens"),
    ],
)
def test_a_refusal_that_cannot_be_mended_fails_the_check(answer, cause):
    with serve(claude, trial=lambda body: answer) as server, pytest.raises(InputError, match=cause):
        checked(server, max_tokens=99)


def test_a_listed_model_that_takes_no_request_stops_the_run_before_okf_is_fitted(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("evolution.search.converged_okf", lambda *args: pytest.fail("OKF was fitted"))
    with serve(claude, trial=lambda body: Error(400, "not a chat model")) as server:
        assert status_of(f"{SEARCH} --proposer openai --model.proposer.base_url {server.url} --out {tmp_path}") == 2
    assert "not a chat model" in capsys.readouterr().err


def test_parameters_are_unset_and_added_by_flags_and_by_the_saved_config(tmp_path, capsys):
    flags = """--model.proposer.temperature null --model.proposer.extra_body '{"seed": null, "top": {"k": 5}}'"""
    with pytest.raises(SystemExit):
        main(shlex.split(f"fit --benchmark lidar --proposer openai {flags} --print_config"))
    (saved := tmp_path / "config.yaml").write_text(capsys.readouterr().out)
    with pytest.raises(SystemExit):
        main(["fit", "--config", str(saved), "--print_config"])
    options = yaml.safe_load(capsys.readouterr().out)["model"]["init_args"]["proposer"]["init_args"]
    with serve(lambda body: step(0)) as server:
        ask(OpenAIProposer(**options | {"base_url": server.url}))
    assert optional(server.requests[0]) == {"top": {"k": 5}}


def test_null_for_one_key_is_refused_with_the_way_to_give_it(capsys):
    assert status_of("fit --benchmark lidar --proposer openai --model.proposer.extra_body.seed null") == 2
    assert "--model.proposer.extra_body '{seed: null}'" in capsys.readouterr().err


def test_every_choice_of_a_reply_is_read():
    texts = (step(1), "stop"), (DRAFT, "length"), (f"Hm.</think>{step(2)}", "stop")
    choices = [{"message": {"content": text}, "finish_reason": reason} for text, reason in texts]
    with serve(lambda body: {"choices": choices}) as server:
        assert ask(checked(server, extra_body={"n": 3}))[0].sources == (step(1), step(2))


def test_a_402_that_says_when_to_come_back_is_retried_until_patience_ends():
    busy = Error(402, "too many requests in flight", {"Retry-After": "0"})
    answers = [step(0), busy, busy]
    with serve(lambda body: answers.pop() if answers else busy) as server:
        (reply,) = ask(proposer := checked(server, patience=0))
        assert (reply.sources, reply.retries) == ((step(0),), 2)
        with pytest.raises(ServerDown, match="in flight"):
            ask(proposer, 12)


@pytest.mark.parametrize(("read", "is_cut"), [(None, False), (130, True), (1024, True), (1025, False)])
def test_a_prompt_that_the_server_cut_is_noticed_once(caplog, read, is_cut):
    with serve(lambda body: Answer(step(0) if body["seed"] else "What filter?", read=read)) as server:
        lost, *others = ask(checked(server), 3)
    assert caplog.text.count("seems to cut prompts") == ("cut the prompt" in lost.problem) == is_cut
    assert all(reply.sources for reply in others)


def test_a_prompt_of_a_round_length_is_whole_if_a_longer_one_was_read(caplog):
    counts = [1024, 1100]
    with serve(lambda body: Answer(step(0), read=counts.pop())) as server:
        ask(checked(server, concurrency=1), 2)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("trial", "answer", "is_kept"),
    [
        ("Easy.</think>OK", Answer(DRAFT, "length"), False),
        (Answer("So they want", "length"), Answer(DRAFT, "length"), False),
        (Answer("OK", reasoning="Easy."), Answer(DRAFT, "length"), False),
        (Answer("OK", reasoning="Easy."), Answer(DRAFT, "length", reasoning="Hard."), True),
        ("Easy.</think>OK", Answer(f"Hard.</think>{DRAFT}", "length"), True),
        ("OK", Answer(DRAFT, "length"), True),
    ],
    ids=["opened by the template", "unknown", "not split off", "split off", "closed", "no reasoning"],
)
def test_a_function_in_a_cut_reply_is_kept_only_if_it_is_no_draft(trial, answer, is_kept):
    with serve(lambda body: answer, trial=lambda body: trial) as server:
        (reply,) = ask(checked(server))
    assert reply.sources == (step(9),) * is_kept
    assert is_kept or "in its reasoning" in reply.problem


def test_a_model_that_reasons_only_on_real_prompts_is_found_out():
    answers = [Answer(DRAFT, "length"), f"Hard.</think>{step(1)}"]
    with serve(lambda body: answers.pop()) as server:
        assert [reply.sources for reply in ask(checked(server, concurrency=1), 2)] == [(step(1),), ()]


def test_a_prefilled_reply_is_never_reasoning():
    cut = Answer("    return x + 1, P\n```\nThis filter", "length")
    with serve(lambda body: cut, trial=lambda body: Answer("OK, and", "length")) as server:
        assert ask(checked(server, prefill=True))[0].sources == (step(1),)
    assert server.trials[0]["continue_final_message"]
