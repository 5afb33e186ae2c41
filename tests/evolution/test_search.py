import json
from dataclasses import replace

import pytest
import torch

import ke
from evolution.evaluator import Evaluator
from evolution.proposers.base import Proposer, Reply
from evolution.proposers.openai import OpenAIProposer
from evolution.search import Search
from evolution.workers import Workers
from ke.data.tracks import Tracks
from ke.errors import InputError
from ke.filters.kalman import KALMAN_STEP
from tests import oracle
from tests.evolution.server import MODEL, Answer, serve
from tests.problems import kalman_with, small_lidar
from tests.training import rows_of, trainer_in

SMALL = {"islands": 2, "iterations": 2, "prompts": 1, "children": 2, "restarts": 1, "workers": 1, "textbook": False}
FIXED = "from ke.structures import fixed"
GEOMETRY = "R = 1.0 * np.eye(2) + 0.0002 * (z @ z * np.eye(2) - np.outer(z, z))"


class Scripted(Proposer):
    name = "scripted"

    def __init__(self, *sources):
        self.sources, self.requests = sources, []

    def propose(self, problem, requests):
        self.requests += requests
        return [Reply(self.sources) for _ in requests]


def searched(folder, benchmark=None, epochs=1, seed=0, task="se", **settings):
    search = Search(task, **SMALL | settings)
    trainer = trainer_in(folder, epochs, seed)
    trainer.fit(search, datamodule=benchmark or small_lidar())
    return search, trainer


def once(folder, *sources, **settings):
    return searched(folder, proposer=Scripted(*sources), **{"islands": 1, "iterations": 1} | settings)[0]


def attempts(folder):
    return [json.loads(line) for line in (folder / "attempts.jsonl").read_text().splitlines()]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("search")
    return folder, *searched(folder, epochs=2)


def test_the_winner_beats_okf_and_its_score_is_that_of_its_final_text(run):
    folder, search, trainer = run
    benchmark = small_lidar()
    trainer.test(search, datamodule=benchmark, verbose=False)
    noise, text = search.filters["oke"].parameters, (folder / "best_filter.py").read_text()
    assert list(search.test_rows) == ["obs", "kf", "okf", "okf_full", "oke"]
    assert search.test_rows["oke"]["proposer"] == "symbolic"
    assert search.test_rows["oke"]["rmse"] == pytest.approx(
        oracle.rmse(text, benchmark.system, "se", noise, benchmark.splits.test)
    )
    validation = oracle.rmse(text, benchmark.system, "se", noise, benchmark.splits.validation)
    assert search.verdict["validation_rmse"] == pytest.approx(validation)
    assert validation < search.start.validation_rmse


def test_every_attempt_is_logged_with_parents_that_came_before(run):
    folder, search, _ = run
    log = attempts(folder)
    assert [attempt["id"] for attempt in log] == list(range(1, search.counters.attempts + 1))
    assert all(0 < len(attempt["parents"]) <= 2 and max(attempt["parents"]) < attempt["id"] for attempt in log)
    first_cycle = {attempt["id"]: attempt for attempt in log if attempt["cycle"] == 0}
    for attempt in first_cycle.values():  # islands only meet between cycles
        assert all(first_cycle[parent]["island"] == attempt["island"] for parent in attempt["parents"] if parent)


@pytest.mark.slow
def test_a_seed_decides_the_result_whatever_the_number_of_workers(run, tmp_path):
    searched(tmp_path / "same", epochs=2, workers=2)
    assert attempts(tmp_path / "same") == attempts(run[0])
    assert (tmp_path / "same" / "best_filter.py").read_text() == (run[0] / "best_filter.py").read_text()
    searched(tmp_path / "other", seed=1, iterations=1)
    assert attempts(tmp_path / "other")[0]["source"] != attempts(run[0])[0]["source"]


@pytest.mark.slow
def test_a_head_start_gives_the_workers_no_child_twice(tmp_path, monkeypatch):
    submit, children = Workers.submit, []

    def noted(workers, work, *call):
        children.extend(call[:1] if work is Evaluator.assess else ())
        return submit(workers, work, *call)

    monkeypatch.setattr(Workers, "submit", noted)
    searched(tmp_path / "one", epochs=2)
    alone, children = sorted(children), []
    searched(tmp_path / "two", epochs=2, workers=2)
    assert sorted(children) == alone != []


@pytest.mark.slow
def test_the_search_never_reads_the_test_split(run, tmp_path):
    class Sealed:
        def __getattribute__(self, name):
            raise AssertionError("the test split was read")

    benchmark = small_lidar()
    benchmark._splits = replace(benchmark.splits, test=Sealed())
    search, trainer = searched(tmp_path, benchmark, epochs=2)
    assert search.filters["oke"].source == run[1].filters["oke"].source
    with pytest.raises(AssertionError, match="test split was read"):
        trainer.test(search, datamodule=benchmark)


@pytest.mark.slow
def test_a_resumed_search_ends_like_an_unbroken_one(run, tmp_path):
    _, trainer = searched(tmp_path, epochs=1)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    with (tmp_path / "attempts.jsonl").open("a") as log:
        log.write('{"id": "cut off by a cra')
    resumed = Search("se", **SMALL)
    trainer_in(tmp_path, 2, seed=5).fit(
        resumed, datamodule=small_lidar(), ckpt_path=tmp_path / "last.ckpt", weights_only=True
    )
    assert attempts(tmp_path) == attempts(run[0])
    assert resumed.filters["oke"].source == run[1].filters["oke"].source


def test_a_checkpoint_holds_the_whole_search(run, tmp_path):
    _, search, trainer = run
    trainer.save_checkpoint(tmp_path / "best.ckpt")
    loaded = Search.load_from_checkpoint(tmp_path / "best.ckpt", weights_only=True)
    assert loaded.details() == search.details()
    assert ke.load(tmp_path / "best.ckpt").source == search.filters["oke"].source


@pytest.mark.slow
def test_the_same_data_in_millimetres_gives_the_same_gain(run, tmp_path):
    benchmark = small_lidar()
    scaled = {name: getattr(benchmark.splits, name) for name in ("train", "validation", "test")}
    scaled = {name: Tracks(t.states * 1000, t.observations * 1000, t.lengths) for name, t in scaled.items()}
    benchmark._splits = replace(benchmark.splits, **scaled)
    gains = [
        1 - s.verdict["train_rmse"] / s.start.train_rmse for s in (run[1], searched(tmp_path, benchmark, epochs=2)[0])
    ]
    assert gains[0] > 0.02
    assert gains[1] == pytest.approx(gains[0], abs=0.01)


def test_each_kind_of_child_gets_its_verdict(tmp_path):
    sources = {
        kalman_with(GEOMETRY): "scored",
        kalman_with(GEOMETRY).replace("K", "gain"): "duplicate",
        KALMAN_STEP["se"].replace("P @ H.T @ np.linalg.inv(S)", "np.linalg.solve(S, H @ P).T"): "duplicate",
        kalman_with("R = R * np.linalg.eigvalsh(P)[0] / np.trace(P)"): "scored",
        kalman_with("R = R * (y @ y) / (y @ y) + 0.5"): "ruled_out",
        kalman_with("x = x + 500.0"): "hopeless",
        kalman_with("x = x * np.nan"): "refused",
        kalman_with("import os"): "refused",
        kalman_with(*["R = R * 1.01"] * 40): "refused",
    }
    search = once(tmp_path, *sources, iterations=2, max_lines=30)
    assert [attempt["status"] for attempt in attempts(tmp_path)[: len(sources)]] == list(sources.values())
    assert any("`os`" in reason for reason in search.proposer.requests[1].refusals)
    assert len(search.proposer.requests[1].parents) == 2


def test_a_filter_that_fails_the_stress_tracks_cannot_win(tmp_path):
    fragile = kalman_with(GEOMETRY, "R = R * (y @ y) / (y @ y)")  # 0 / 0 on a standing target
    search = once(tmp_path, fragile)
    assert attempts(tmp_path)[0]["validation_rmse"] < search.start.validation_rmse
    assert search.filters["oke"].source == KALMAN_STEP["se"]
    assert "standing target" in search.verdict["failed_stress"][1]
    assert "standing target" in attempts(tmp_path)[0]["reason"]
    assert "attempt 1, by scripted: on a standing target" in search.story()
    assert "No candidate beat the best row" in search.story()


def test_the_winner_is_chosen_on_validation_and_an_overfitted_child_pays_in_fitness(tmp_path):
    benchmark = small_lidar()
    shifted = Tracks(
        benchmark.splits.train.states, benchmark.splits.train.observations + 20, benchmark.splits.train.lengths
    )
    benchmark._splits = replace(benchmark.splits, train=shifted)
    unbiased = kalman_with("z = z - 15.0", before="    y = ")
    search, _ = searched(tmp_path, benchmark, proposer=Scripted(unbiased), islands=1, iterations=1)
    (child,) = (member for member in search.population.members() if member.id == 1)
    assert child.train_rmse < 0.7 * search.start.train_rmse
    assert search.population.fitness(child) > 1.4 * child.train_rmse
    assert search.verdict["id"] == 0


def test_a_part_that_does_nothing_is_pruned_even_if_every_refit_lands_elsewhere(tmp_path, monkeypatch):
    fitted = Evaluator.fitted

    def astray(evaluator, draft, *arguments, **settings):
        found = fitted(evaluator, draft, *arguments, **settings)
        is_variant = "1e-09" not in draft.source and "np.outer" in draft.source and settings.get("goal")
        worse = found.parameters._replace(Q=1e4 * found.parameters.Q)
        return replace(found, parameters=worse, errors={}) if is_variant else found

    monkeypatch.setattr(Evaluator, "fitted", astray)
    search = once(tmp_path, kalman_with(GEOMETRY, "y = y * (1 + fixed(1e-09))").replace("\n", f"\n{FIXED}\n", 1))
    assert search.verdict["id"] == 1 and "1e-09" not in search.filters["oke"].source


def test_luck_on_validation_does_not_make_a_winner_of_a_filter_that_is_worse_on_train(tmp_path):
    benchmark = small_lidar()
    held = benchmark.splits.validation
    benchmark._splits = replace(benchmark.splits, validation=Tracks(held.states, held.observations + 10, held.lengths))
    search = once(tmp_path, kalman_with("z = z - 10", before="    y = "), benchmark=benchmark)
    assert attempts(tmp_path)[0]["validation_rmse"] < search.start.validation_rmse
    assert search.verdict["id"] == 0


def test_what_does_not_pay_is_pruned_and_the_rest_is_priced(tmp_path):
    useful = "R = R * 0.01 + 0.0002 * (z @ z * np.eye(2) - np.outer(z, z))"
    source = kalman_with("Q = Q * 1.0", before="    P = F").replace("    S = ", f"    {useful}\n    S = ")
    search = once(tmp_path, source, fit_iterations=20)
    assert "Q = Q *" in attempts(tmp_path)[0]["source"] and "Q = Q *" not in search.filters["oke"].source
    assert search.verdict["departures"][0]["part"].count("np.outer(z, z)") == 1
    assert search.verdict["departures"][0]["train_cost"] > 0.03


def test_ke_starts_from_least_squares_and_without_fitting_keeps_that_noise(tmp_path):
    search = Search("se", "least_squares", Scripted(kalman_with("R = 0.5 * R")), **SMALL, fit_iterations=0)
    rows = rows_of(trainer_in(tmp_path), search, small_lidar())
    assert list(rows) == ["obs", "kf", "okf", "okf_full", "ke"]
    assert search.population.best.source == kalman_with("R = 0.5 * R")
    assert torch.equal(search.population.best.parameters.Q, search.filters["kf"].parameters.Q)
    assert rows["ke"]["rmse"] == rows["okf"]["rmse"]  # which that candidate does not beat


def test_the_control_draws_every_child_from_the_start(tmp_path):
    search = once(tmp_path, kalman_with(GEOMETRY), evolve=False, iterations=2)
    assert {parent.source for request in search.proposer.requests for parent in request.parents} == {KALMAN_STEP["se"]}


def test_a_users_filters_seed_the_islands(tmp_path):
    (tmp_path / "mine.py").write_text(kalman_with(GEOMETRY))
    (tmp_path / "broken.py").write_text("def approximate(:")
    search = once(tmp_path / "run", seed_filters=str(tmp_path))
    assert search.verdict["proposer"] == "file:mine.py"
    with pytest.raises(InputError, match=r"no \.py file"):
        once(tmp_path, seed_filters=str(tmp_path / "absent"))


def test_a_search_through_a_model_server(tmp_path):
    whole, cut = kalman_with(GEOMETRY), kalman_with("R = 2.0 * R")[:-40]
    random = kalman_with("R = np.random.rand() * R")
    text = f"</think>Two ideas.\n```python\n{whole}```\n```python\n{random}```\n```python\n{cut}"
    with serve(lambda body: Answer(text, "length")) as server:
        search, _ = searched(tmp_path, proposer=OpenAIProposer(base_url=server.url), islands=1, notes="It rains.")
    assert [attempt["status"] for attempt in attempts(tmp_path)] == ["scored", "refused", "duplicate", "refused"]
    assert search.verdict["proposer"] == f"openai:{MODEL}"
    assert search.counters.tokens == 2 * len(text.split()) + 1  # and the check's one word
    prompt = server.requests[1]["messages"][0]["content"]
    assert prompt.count("This filter has an RMSE of") == 2
    for part in (
        "range and a bearing",
        "It rains.",
        "where the distance from the origin is at most",
        "must be deterministic",
    ):
        assert part in prompt
