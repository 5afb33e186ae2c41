"""The island search as a LightningModule: a step is an iteration on every island, and an epoch is a cycle."""

import contextlib
import itertools
import random
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from lightning import Callback

from baselines.okf import Converged, converged_okf
from baselines.textbook.sources import TEXTBOOK, usual_kick
from evolution.breeding import Breeder, derived_seed
from evolution.budget import Budget, is_out_of_time
from evolution.callbacks.closing import Closing
from evolution.callbacks.files import SearchFiles
from evolution.callbacks.head_start import HeadStart
from evolution.callbacks.migration import Migration
from evolution.callbacks.wandb import SearchCharts
from evolution.callbacks.winner import WinnerSelection
from evolution.candidate import Candidate, Family
from evolution.clues import clues_in
from evolution.counters import Counters
from evolution.evaluator import Evaluator, Finalist
from evolution.judge import Judge
from evolution.population import Population
from evolution.proposers.base import Problem, Proposer
from evolution.proposers.symbolic import SymbolicProposer
from evolution.reply_cache import ReplyCache
from evolution.sampler import Sampler
from evolution.starts import textbook_starts
from evolution.summary import story
from evolution.syntax.legible import explained
from evolution.syntax.program import size
from evolution.workers import Workers
from ke.data.system import Task
from ke.data.tracks import Tracks
from ke.engines.choice import EngineName
from ke.errors import InputError
from ke.filters.contract import MEMORY_SIZE
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.unfiltered import can_go_unfiltered, unfiltered
from ke.interrupts import Interrupted
from ke.language.files import read_source
from ke.selection.choice import Tuned, recommendation
from ke.selection.held_out import Errors
from ke.selection.rows import DISCOVERED, SHIPPABLE
from ke.training.checkpoints import damage_reported
from ke.training.module import FilterModule
from ke.training.progress import shows_progress

_LEAST = {
    **dict.fromkeys("islands island_size iterations prompts children max_lines max_operations workers".split(), 1),
    **dict.fromkeys("candidate_budget token_budget".split(), 1),
    **dict.fromkeys("restarts fit_iterations parsimony memory_size".split(), 0),
}


class Search(FilterModule):
    """Evolves the Kalman step. Fitness is train error, and what it ships is chosen on held-out data.

    Args:
        task: `se` estimates the current state; `nsp` predicts the next.
        start: The noise that the search starts from: `okf` is the method oke, and `least_squares` is ke.
        proposer: What writes the candidates. By default the symbolic proposer.
        islands: Populations that evolve apart.
        island_size: How many candidates an island keeps.
        iterations: Rounds of proposing and scoring in a cycle.
        prompts: Requests to the proposer for each island and iteration, each with two parents.
        children: Candidates asked for in a request.
        restarts: How many of the weakest islands start again from the best candidate after a cycle.
        fit_iterations: BFGS iterations on a candidate, or more while it gains fast. 0 scores it as written.
        parsimony: The share of the error that one operation must save to be worth having. Scarce data raises it.
        max_lines: The most lines that a source may have, or null for any.
        memory_size: The length of a filter's `memory`, unless its source needs more. 0 asks for filters without.
        evolve: False draws every child from the start, as a control for what evolution adds.
        notes: What you know of the problem. Language models get it with the benchmark's description.
        seed_filters: A folder of .py filters to put on the islands at the start.
        workers: Processes that fit and score, on each rank. By default one a core, up to 16. No result depends on it.
        engine: What runs the filters. `auto` is `fused`, or `torch` on a GPU for very many tracks.
        candidate_budget: End the search after this many attempts, whatever became of them.
        token_budget: End the search once a language model has read and written this many tokens.
        max_operations: The most operations that a source may have, or null for any.
        textbook: Whether to tune `robust` and `imm` first, as rows of the results and as further starts.
    """

    resumes_mid_epoch = writes_report = True
    evaluator: Evaluator
    workers: Workers | None = None
    _breeder: Breeder | None = None

    def __init__(
        self,
        task: Task = "nsp",
        start: Literal["okf", "least_squares"] = "okf",
        proposer: Proposer | None = None,
        islands: int = 4,
        island_size: int = 8,
        iterations: int = 3,
        prompts: int = 2,
        children: int = 2,
        restarts: int = 2,
        fit_iterations: int = 8,
        parsimony: float = 5e-5,
        max_lines: int | None = None,
        memory_size: int = MEMORY_SIZE,
        evolve: bool = True,
        notes: str = "",
        seed_filters: str | None = None,
        workers: int | None = None,
        engine: EngineName = "auto",
        candidate_budget: int | None = None,
        token_budget: int | None = None,
        max_operations: int | None = 500,
        textbook: bool = True,
    ) -> None:
        super().__init__(task, engine)
        self.save_hyperparameters(ignore="proposer")  # an object, which a checkpoint must not hold
        self.automatic_optimization = False
        for name, bound in _LEAST.items():
            if self.hparams[name] is not None and self.hparams[name] < bound:
                raise InputError(f"{name} must be at least {bound}, not {self.hparams[name]}")
        self.method = {"okf": "oke", "least_squares": "ke"}[start]
        self.steps_per_epoch = iterations
        self.proposer = proposer or SymbolicProposer()
        if token_budget and isinstance(self.proposer, SymbolicProposer):
            raise InputError("token_budget is for a language model, and the symbolic proposer uses no tokens")
        self.budget = Budget(candidate_budget, token_budget)
        self.population, self.counters = Population(islands, island_size, parsimony), Counters()
        self.seed = 0
        self.start: Candidate | None = None
        self.textbook_starts: list[Candidate] | None = None if textbook else []  # None until they are tuned
        self.ahead: list[Family] = []  # of the next iteration, and asked for already
        self.okf_curve: list[float] = []  # the train RMSE by iteration, if this run has fitted OKF
        self.verdict: dict[str, Any] = {}  # on the winner
        self._rows: dict[str, Errors] = {}  # of what could be shipped without a search

    def configure_callbacks(self) -> list[Callback]:
        selection = WinnerSelection(), Migration(self.hparams["restarts"])
        return [*selection, SearchFiles(), HeadStart(), SearchCharts(), Closing()]

    def on_fit_start(self) -> None:
        if self.start is None:
            self._seed_files()  # so that a wrong folder is reported before any work
            self.seed = self.ranks.first(torch.initial_seed)  # now, since vLLM seeds torch as it starts
        self.trainer.should_stop |= self.budget.is_spent(self.counters)

    def on_train_start(self) -> None:
        self.proposer.note_device(self.trainer.strategy.root_device)
        self.ranks.each(self.proposer.check)
        self.prepare()

    def prepare(self) -> None:
        """Starts the workers, and fits the baselines unless a checkpoint has brought them."""
        if self._breeder is not None:
            return
        settings, held_out = self.hparams, self.held_out
        train = self.dataset("train", self.benchmark.splits.train)
        limits = settings["memory_size"], self.engine, settings["fit_iterations"]
        self.evaluator = Evaluator(held_out, *limits, self.filters["kf"].parameters)
        self.workers = Workers(self.evaluator, settings["workers"], self.ranks)
        self.population.fit_to(held_out)
        if self.start is None:
            (rows, self.okf_curve), self.start = self.ranks.first(lambda: self._begin(train))
            self._enter(rows)
            for island in range(len(self.population.islands)):
                self.population.add(island, self.start)
        self._rows = self._rows or self.ranks.first(self._errors_of_stored_rows)
        if self.textbook_starts is None:
            with contextlib.suppress(Interrupted):  # the run is saved and stops, and does this when it goes on
                self._tune_textbook(self.workers)
        assert self.start
        problem = Problem(
            f"{self.benchmark.description} {settings['notes']}".strip(),
            self.system,
            self.task,
            settings["memory_size"],
            settings["fit_iterations"] > 0,
            settings["max_lines"],
            train.conditions.seen != "all",
            settings["max_operations"],
            self.ranks.first(lambda: clues_in(self.evaluator.examples)),
            usual_kick(self.filters["kf"]),
            held_out.in_words(),
        )
        cache = ReplyCache(Path(self.ranks.first(lambda: self.trainer.default_root_dir)), self.ranks.rank)
        sampler = Sampler(self.proposer, problem, cache)
        self._breeder = Breeder(sampler, self.workers, self.population, self.counters, self.start, settings["children"])

    def _begin(self, train: Dataset) -> tuple[Converged, Candidate]:
        converged = converged_okf(self.filters["kf"], train, self.held_out, self.engine)
        base = converged.rows["okf"].fitted if self.method == "oke" else self.filters["kf"]
        return converged, self.evaluator.score(self.evaluator.draft(base.source, base.parameters))

    def _enter(self, rows: dict[str, Tuned]) -> None:
        """Adds rows before any candidate is bred, so the best of them is the module's filter."""
        self.enter(rows)
        self._rows |= {name: row.errors for name, row in rows.items()}
        self.adopt(None)
        self.filters[self.method] = self.filters.pop(self.method)  # its row comes last

    def _row(self, name: str) -> Fitted:
        return unfiltered(self.filters["kf"]) if name == "obs" else self.filters[name]

    @property
    def judge(self) -> Judge:
        sizes = {name: size(self._row(name).source) for name in self._rows}
        return Judge(self._rows, sizes, self.held_out, self.population.parsimony)

    def _tune_textbook(self, workers: Workers) -> None:
        with workers.shown("tuning robust and imm", shows_progress(self.trainer)):
            okf = Tuned(self.filters["okf"], self._rows["okf"])
            rows, self.textbook_starts = textbook_starts(workers, self.filters["kf"], okf)
        self._enter(rows)
        for island in range(len(self.population.islands)):
            for start in self._starts_of(island)[1:]:
                self.population.add(island, start)

    def _starts_of(self, island: int) -> list[Candidate]:
        """The textbook filters take turns, so that some islands grow without a bank of modes."""
        assert self.start
        turns = min(len(self.population.islands), len(TEXTBOOK))
        return [self.start, *(start for start in self.textbook_starts or () if start.id % turns == island % turns)]

    def _errors_of_stored_rows(self) -> dict[str, Errors]:
        """For a search that began before format 6. Each filter stands for its own refits in the folds."""

        def errors(name: str) -> Errors:
            losses = partial(self._row(name).losses, engine=self.engine)
            return self.held_out.errors(losses, lambda _: losses)

        names = {*self.filters, *["obs"] * can_go_unfiltered(self.system)}
        return {name: errors(name) for name in SHIPPABLE if name in names}

    def close(self) -> None:
        self.proposer.close()
        if self.workers is not None:
            self.workers.close()
        if self._breeder is not None:
            self.counters.unscored_tokens = max(self._breeder.sampler.paid_tokens() - self.counters.all_tokens, 0)
        self._breeder = None

    def training_step(self, tracks: Tracks, iteration: int) -> None:
        """`tracks` is the training split, which the evaluator holds already."""
        assert self._breeder and self.start
        try:
            self._iterate(self._breeder, iteration)
        except (InputError, Interrupted) as error:  # raised on all ranks, with the islands consistent
            self.interrupted = str(error)
            raise
        self.log("best", self.population.best.train_rmse, prog_bar=True, logger=False, batch_size=1)
        self.log("start", self.start.train_rmse, prog_bar=True, logger=False, batch_size=1)
        self.log("tried", float(self.counters.attempts), prog_bar=True, logger=False, batch_size=1)
        self.log("train/rmse", self.population.best.train_rmse, batch_size=1)
        self.optimizers().step()  # type: ignore[union-attr]

    def begin(self, cycle: int, iteration: int) -> None:
        """Starts on the iteration that comes next. No result depends on that."""
        assert self._breeder
        self._breeder.begin(self._plan(cycle, iteration)[0])

    def _iterate(self, breeder: Breeder, iteration: int) -> None:
        self.counters.unscored_tokens = 0
        if self.counters.attempts == 0 and self.hparams["seed_filters"]:
            self._plant_seed_filters(breeder)
        families, ahead = self._plan(self.current_epoch, iteration)
        breeder.breed(families, self.current_epoch, ahead)
        self.ahead = ahead
        if self.budget.is_spent(self.counters) or (ahead and self.ranks.first(lambda: is_out_of_time(self.trainer))):
            breeder.breed(ahead, self.current_epoch)  # they are paid for
            self.ahead, self.trainer.should_stop = [], True

    def _plan(self, cycle: int, iteration: int) -> tuple[list[Family], list[Family]]:
        """This iteration's families, and half of the next one's, which keep a server busy while these are scored."""
        prompts, room = self.hparams["prompts"], self.budget.requests_left(self.counters, self.hparams["children"])
        asked = {family.seed for family in self.ahead}
        families = self.ahead + [family for family in self._draw(cycle, iteration, prompts) if family.seed not in asked]
        goes_on = iteration + 1 < self.trainer.num_training_batches and self.global_step + 1 != self.trainer.max_steps
        ahead = self._draw(cycle, iteration + 1, prompts // 2) if goes_on and self.proposer.concurrent else []
        if room is None:
            return families, ahead
        return families[: max(room, len(self.ahead))], ahead[: max(room - len(families), 0)]

    def _draw(self, cycle: int, iteration: int, prompts: int) -> list[Family]:
        families, feedback = [], self.counters.feedback
        refusals, payoffs = tuple(feedback.refusals), feedback.payoffs()
        for island, prompt in itertools.product(range(len(self.population.islands)), range(prompts)):
            seed = derived_seed(self.seed, cycle, iteration, island, prompt)
            if self.hparams["evolve"]:
                parents = self.population.parents(island, random.Random(seed))
            else:
                parents = [min(self._starts_of(island), key=self.population.fitness)]
            families.append(Family(island, parents, seed, refusals, tuple(feedback.children.get(island, ())), payoffs))
        return families

    def adopt(self, winner: Finalist | None) -> None:
        """Makes this the module's filter, or else the best row."""
        self.recommendation = recommendation(self._rows, self.held_out)
        if winner:
            found = winner.candidate
            memory_size = self.evaluator.draft(found.source, found.parameters).runner.memory_size
            chosen = replace(
                self.filters["kf"], source=found.source, parameters=found.parameters, memory_size=memory_size
            )
        else:
            chosen = self._row(self.recommendation["choice"])
        chosen = replace(chosen, source=explained(chosen.source))
        if self.method not in self.filters or not self.filters[self.method].is_same(chosen):
            self.filters[self.method] = chosen  # or else it keeps its calibration
            if not winner:
                errors = self._rows[self.recommendation["choice"]]
                found = Candidate(
                    chosen.source, chosen.parameters, errors.train, errors.validation, size(chosen.source)
                )
            self.verdict = {key: getattr(found, key) for key in ("id", "train_rmse", "validation_rmse", "size")}
            self.verdict |= {"proposer": "+".join(found.proposers) or None, "asked": self.proposer.name}
        self.verdict["failed_stress"] = {entry["id"]: entry["reason"] for entry in self.counters.ruled_out}
        if winner:
            self.recommendation |= {"choice": DISCOVERED, "proposer": self.verdict["proposer"]}

    def test_step(self, tracks: Tracks) -> None:
        super().test_step(tracks)
        self.test_rows[self.method]["proposer"] = self.verdict["proposer"]

    def details(self) -> dict[str, Any]:
        keys = ("id", "size", "train_rmse", "validation_rmse", "source")
        return {
            "proposer": self.verdict["proposer"] or self.verdict.get("asked"),
            "winner": self.verdict | {"source": self.filters[self.method].source},
            **self.counters.totals(),
            "front": [{key: getattr(member, key) for key in keys} for member in self.population.front],
        }

    def evidence(self) -> dict[str, Any]:
        start = self.start
        return {"start": {"train_rmse": start.train_rmse, "validation_rmse": start.validation_rmse}} if start else {}

    def check_seed(self, seed: int, checkpoint: dict[str, Any]) -> None:
        if seed != (own := checkpoint.get("search", {}).get("seed", seed)):
            raise InputError(f"the search began with --seed {own}, and goes on with that")

    def story(self) -> str:
        return story(self.details(), self.recommendation, self.system.measure)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["search"] = {
            "seed": self.seed,
            "start": self.start and self.start.to_dict(),
            "textbook": self.textbook_starts and [start.to_dict() for start in self.textbook_starts],
            "verdict": self.verdict,
            "rows": {name: list(errors) for name, errors in self._rows.items()},
            "population": self.population.state_dict(),
            "ledger": self.counters.state_dict(),
            "ahead": [family.to_dict() for family in self.ahead],
        }

    @damage_reported()
    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        state, saved = checkpoint["search"], checkpoint["hyper_parameters"]
        for name in ("islands", "memory_size") if self._trainer and self.trainer.state.fn == "fit" else ():
            if saved[name] != self.hparams[name]:
                raise InputError(
                    f"the search cannot go on with {name} {self.hparams[name]}: it began with {saved[name]}"
                )
        self.seed, self.verdict = state["seed"], state["verdict"]
        self._rows = {name: Errors(*map(float, errors)) for name, errors in state.get("rows", {}).items()}
        self.start = state["start"] and Candidate.from_dict(state["start"])
        self.textbook_starts = (starts := state.get("textbook", [])) and list(map(Candidate.from_dict, starts))
        self.population.load_state_dict(state["population"])
        self.counters.load_state_dict(state["ledger"])
        self.ahead = [Family.from_dict(family) for family in state.get("ahead", [])]

    def _seed_files(self) -> list[Path]:
        folder = self.hparams["seed_filters"]
        files = sorted(Path(folder).expanduser().glob("*.py")) if folder else []
        if folder and not files:
            raise InputError(f"seed_filters: there is no .py file in {folder}")
        return files

    def _plant_seed_filters(self, breeder: Breeder) -> None:
        sources = self.ranks.first(lambda: {f"file:{path.name}": read_source(path) for path in self._seed_files()})
        for attempt in breeder.plant(sources):
            if attempt.reason and self.trainer.is_global_zero:
                print(f"The seed filter {attempt.proposer.removeprefix('file:')} is left out: {attempt.reason}")
