"""A search beside a model server: budgets, overlap, and what is kept when the server or W&B fails."""

import threading
from dataclasses import replace

import pytest
import torch
import wandb

from evolution.breeding import derived_seed
from evolution.evaluator import Evaluator
from evolution.proposers.symbolic import SymbolicProposer
from evolution.search import Search
from ke.data.lidar import Lidar
from ke.data.tracks import Tracks
from ke.errors import InputError
from ke.filters.dataset import Dataset
from tests.evolution.server import Error, serve
from tests.ke.training import runs
from tests.ke.training.runs import going_on, outcome, results, status_of
from tests.problems import kalman_with, small_lidar
from tests.training import trainer_in

SEARCH = f"{runs.SEARCH} --model.fit_iterations 0 --trainer.max_epochs 1"


def through(server):
    address = f"--proposer openai --model.proposer.base_url {server.url} --model.proposer.patience 0"
    return f"{SEARCH} --model.islands 1 --model.prompts 2 --model.iterations 3 {address}"


def answer(body):
    return kalman_with(f"R = R * {1 + body['seed'] / 2**31}")


@pytest.mark.slow
def test_a_server_that_stays_down_ends_the_run_and_no_reply_is_paid_for_twice(tmp_path, capsys):
    with serve(answer) as server:
        assert status_of(going_on(through(server), tmp_path / "unbroken")) == 0
    answered, left = [], [3]

    def failing(body):
        if not left[0]:
            server.outage = Error(503)
            return server.outage
        left[0] -= 1
        answered.append(body["seed"])
        return answer(body)

    folder = tmp_path / "run"
    with serve(failing) as server:
        line = going_on(f"{through(server)} --model.proposer.concurrency 1", folder)
        assert status_of(line) == 2
        so_far = results(folder)
        assert so_far["interrupted"] is True and "has been down" in capsys.readouterr().err
        assert so_far["unscored_tokens"] > 0
        paid = so_far["tokens"] + so_far["prompt_tokens"] + so_far["unscored_tokens"]
        assert paid == server.tokens + server.prompt_tokens
        server.outage, left[0] = None, 99
        assert status_of(line) == 0
    assert len(answered) == len(set(answered)) == results(folder)["requests"] == 6
    assert (results(folder)["tokens"], results(folder)["prompt_tokens"]) == (server.tokens, server.prompt_tokens)
    unbroken = outcome(tmp_path / "unbroken")
    unbroken["tokens"] += 1  # the second start's check
    unbroken["prompt_tokens"] += len(server.trials[1]["messages"][0]["content"]) // 3
    assert outcome(folder) == unbroken


def test_a_reply_is_scored_while_the_model_writes_others_and_those_of_the_next_iteration(tmp_path, monkeypatch):
    scoring, assess, overlaps = threading.Event(), Evaluator.assess, []
    monkeypatch.setattr(Evaluator, "assess", lambda *args: scoring.set() or assess(*args))
    together = threading.Barrier(3, timeout=120)  # two requests of the first iteration, and one of the second

    def reply(body):
        if not scoring.is_set():
            together.wait()
            if body["seed"] != derived_seed(0, 0, 0, 0, 1):
                overlaps.append(scoring.wait(120))
        return answer(body)

    with serve(reply) as server:
        assert status_of(f"{through(server)} --out {tmp_path}") == 0
    assert overlaps == [True, True] and len(server.requests) == 6


def test_a_token_budget_ends_the_search_and_every_token_is_accounted_for(tmp_path, capsys):
    with serve(answer) as server:
        line = going_on(f"{through(server)} --trainer.max_epochs -1 --model.token_budget 10", tmp_path)
        assert status_of(line) == 0
        summary = results(tmp_path)
        assert sum(summary["attempts"].values()) == summary["requests"] == len(server.requests) == 3
        assert f"{server.prompt_tokens} tokens read, {server.tokens} tokens written" in capsys.readouterr().out
        assert status_of(line) == 0
        assert len(server.requests) == 3


def test_a_wrong_key_stops_the_run_before_okf_is_fitted(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("evolution.search.converged_okf", lambda *args: pytest.fail("OKF was fitted"))
    with serve(answer, key="another") as server:
        assert status_of(f"{through(server)} --out {tmp_path}") == 2
    assert "OPENAI_API_KEY" in capsys.readouterr().err and not (tmp_path / "checkpoints").exists()


def test_a_proposer_that_seeds_torch_as_it_starts_does_not_displace_the_seed(tmp_path, monkeypatch):
    monkeypatch.setattr(SymbolicProposer, "check", lambda self: torch.manual_seed(0))
    search = Search(islands=1, iterations=1, prompts=1, children=1, fit_iterations=0, workers=1, textbook=False)
    trainer_in(tmp_path, seed=7).fit(search, datamodule=small_lidar(5))
    assert search.seed == 7


@pytest.mark.slow
@pytest.mark.parametrize("broken", ["init", "log"])
def test_wandb_failing_ends_no_run(tmp_path, monkeypatch, capsys, broken):
    def fail(*args, **kwargs):
        raise wandb.Error(f"no {broken}")

    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setattr(wandb if broken == "init" else wandb.Run, broken, fail)
    assert status_of(f"{SEARCH} --trainer.logger true --out {tmp_path}") == 0
    assert "rmse" in results(tmp_path)["rows"]["oke"]
    assert capsys.readouterr().err.count(f"no {broken}") == 1


@pytest.mark.slow
def test_a_resumed_run_keeps_its_wandb_id(tmp_path):
    line = going_on(f"fit --method okf {runs.DATA}", tmp_path)
    for epochs in (1, 2):
        assert status_of(f"{line} --trainer.max_epochs {epochs}") == 0
    assert len({path.name.split("-")[3] for path in tmp_path.glob("wandb/offline-run-*")}) == 1


def test_resuming_names_what_has_changed_in_the_data(tmp_path):
    trainer, benchmark = trainer_in(tmp_path), small_lidar(5)
    settings = {"islands": 1, "iterations": 1, "prompts": 1, "fit_iterations": 0, "workers": 1, "textbook": False}
    trainer.fit(Search(**settings), datamodule=benchmark)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    held = benchmark.splits.validation
    truth = held.states.clone()
    truth[7, 0] += 1e-9
    benchmark._splits = replace(benchmark.splits, validation=Tracks(truth, held.observations, held.lengths))
    with pytest.raises(InputError, match=r"other values in the truth of validation$"):
        trainer_in(tmp_path, 2).fit(Search(**settings), datamodule=benchmark, ckpt_path=tmp_path / "last.ckpt")


@pytest.mark.parametrize("lengths", [[50] * 6000, [300_000], [10] * 40 + [100_000] * 3], ids=["many", "one", "mixed"])
def test_a_large_split_is_sampled_down_to_about_100_000_steps(lengths):
    rows = torch.arange(sum(lengths), dtype=torch.float64)[:, None]
    tracks = Tracks(rows.expand(-1, 4), rows.expand(-1, 2), torch.tensor(lengths))
    sample = Dataset(Lidar.system, "se", tracks).sample(100_000).tracks
    assert 95_000 <= len(sample.states) <= 100_000
    first_rows = sample.states[sample.starts, 0].long()
    assert set(first_rows.tolist()) <= set(tracks.starts.tolist())
    assert torch.equal(sample.states[:, 0].long(), first_rows[sample.track_of_row] + sample.time_of_row)
