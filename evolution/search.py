"""The island search as a LightningModule: a step is an iteration on every island, and an epoch is a cycle."""

import random
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import torch
from lightning import Callback

from baselines.okf import converged_okf
from evolution.breeding import Breeder, Ledger, derived_seed
from evolution.callbacks.files import SearchFiles
from evolution.callbacks.migration import Migration
from evolution.callbacks.wandb import SearchCharts
from evolution.callbacks.winner import WinnerSelection
from evolution.callbacks.workers import StopWorkers
from evolution.candidate import Attempt, Candidate
from evolution.judge import Judge
from evolution.population import Population
from evolution.proposers.base import Problem, Proposer
from evolution.proposers.symbolic import SymbolicProposer
from evolution.summary import story
from evolution.workers import Workers
from ke.data.system import Task
from ke.data.tracks import Tracks
from ke.engines.choice import EngineName
from ke.errors import InputError
from ke.filtering.files import read_source
from ke.language.trace import MEMORY_SIZE
from ke.training.module import FilterModule


class Search(FilterModule):
    """Evolves the Kalman step. Fitness is train error, and the winner is chosen on validation.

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
        fit_iterations: The most BFGS iterations on a candidate's constants, Q, R and P0. 0 scores it as written.
        parsimony: The share of the error that one operation must save to be worth having.
        max_lines: The longest source that is accepted, or null for any.
        memory_size: The length of a filter's `memory`. 0 asks for filters without.
        evolve: False draws every child from the start, as a control for what evolution adds.
        notes: What you know of the problem. Language models get it with the benchmark's description.
        seed_filters: A folder of .py filters to put on the islands at the start.
        workers: Processes that fit and score. By default one a core, up to 16. The result does not depend on it.
        engine: What runs the filters. `auto` is `fused` on a CPU and `torch` on a GPU.
    """

    judge: Judge
    workers: Workers | None = None
    _breeder: Breeder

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
        max_lines: int | None = 30,
        memory_size: int = MEMORY_SIZE,
        evolve: bool = True,
        notes: str = "",
        seed_filters: str | None = None,
        workers: int | None = None,
        engine: EngineName = "auto",
    ) -> None:
        super().__init__(task, engine)
        self.save_hyperparameters(ignore="proposer")  # an object, which a checkpoint must not hold
        self.automatic_optimization = False
        least = dict.fromkeys(
            ["islands", "island_size", "iterations", "prompts", "children", "max_lines", "workers"], 1
        )
        for name, bound in (
            least | dict.fromkeys(["restarts", "fit_iterations", "parsimony", "memory_size"], 0)
        ).items():
            if self.hparams[name] is not None and self.hparams[name] < bound:
                raise InputError(f"{name} must be at least {bound}, not {self.hparams[name]}")
        self.method = {"okf": "oke", "least_squares": "ke"}[start]
        self.steps_per_epoch = iterations
        self.proposer = proposer or SymbolicProposer()
        self.population, self.ledger = Population(islands, island_size, parsimony), Ledger()
        self.seed = 0
        self.start: Candidate | None = None
        self.okf_curve: list[float] = []  # the train RMSE by iteration, if this run has fitted OKF
        self.verdict: dict[str, Any] = {}  # on the winner

    def configure_callbacks(self) -> list[Callback]:
        return [WinnerSelection(), Migration(self.hparams["restarts"]), SearchFiles(), SearchCharts(), StopWorkers()]

    def on_fit_start(self) -> None:
        if self.start is None:
            self._seed_files()  # so that a wrong folder is reported before any work

    def on_train_start(self) -> None:
        """Fits the baselines, unless a checkpoint has brought them."""
        settings, splits = self.hparams, self.benchmark.splits
        train, validation = (
            self.trial(name, getattr(splits, name).to(self.device)) for name in ("train", "validation")
        )
        self.judge = Judge(train, validation, settings["memory_size"], self.engine, settings["fit_iterations"])
        self.workers = Workers(self.judge, settings["workers"])
        if self.start is None:
            self.seed = torch.initial_seed()
            self.filters["okf"], self.okf_curve = converged_okf(self.filters["kf"], train, self.engine)
            base = self.filters["okf" if self.method == "oke" else "kf"]
            self.start = self.judge.score(self.judge.draft(base.source, base.noise))
            self.adopt(self.start)
            for island in range(len(self.population.islands)):
                self.population.add(island, self.start)
        problem = Problem(
            f"{self.benchmark.description} {settings['notes']}".strip(),
            self.system,
            self.task,
            settings["memory_size"],
            settings["fit_iterations"] > 0,
            settings["max_lines"],
        )
        self._breeder = Breeder(problem, self.workers, self.population, self.ledger, self.start)

    def training_step(self, tracks: Tracks, iteration: int) -> dict[str, Any]:
        """`tracks` is the training split, which the judge holds already."""
        attempts = self._admit_seed_filters() if self.ledger.attempts == 0 else []
        families = []
        for island in range(len(self.population.islands)):
            for prompt in range(self.hparams["prompts"]):
                seed = derived_seed(self.seed, self.current_epoch, iteration, island, prompt)
                parents = self.population.parents(island, random.Random(seed))
                families.append((island, parents if self.hparams["evolve"] else [self._breeder.start], seed))
        attempts += self._breeder.breed(self.proposer, families, self.hparams["children"], self.current_epoch)
        self.log("best", self.population.best.train_rmse, prog_bar=True, logger=False, batch_size=1)
        self.log("start", self._breeder.start.train_rmse, prog_bar=True, logger=False, batch_size=1)
        self.log("tried", float(self.ledger.attempts), prog_bar=True, logger=False, batch_size=1)
        self.log("train/rmse", self.population.best.train_rmse, batch_size=1)
        self.optimizers().step()  # type: ignore[union-attr]
        return {"attempts": attempts}

    def adopt(self, winner: Candidate) -> None:
        """Make this the module's filter."""
        changes = {"source": winner.source, "noise": winner.noise, "memory_size": self.hparams["memory_size"]}
        self.filters[self.method] = replace(self.filters["kf"], **changes)
        self.verdict = {
            "id": winner.id,
            "proposer": "+".join(winner.proposers) or None,
            "train_rmse": winner.train_rmse,
            "validation_rmse": winner.validation_rmse,
            "size": winner.size,
        }

    def test_step(self, tracks: Tracks) -> None:
        super().test_step(tracks)
        self.test_rows[self.method]["proposer"] = self.verdict["proposer"]

    def details(self) -> dict[str, Any]:
        keys = ("id", "size", "train_rmse", "validation_rmse", "source")
        return {
            "proposer": self.verdict["proposer"] or self.verdict.get("asked"),
            "winner": self.verdict | {"source": self.filters[self.method].source},
            "attempts": dict(self.ledger.statuses),
            "tokens": self.ledger.tokens,
            "front": [{key: getattr(member, key) for key in keys} for member in self.population.front],
        }

    def story(self) -> str:
        return story(self.details())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["search"] = {
            "seed": self.seed,
            "start": self.start and self.start.to_dict(),
            "verdict": self.verdict,
            "population": self.population.state_dict(),
            "ledger": self.ledger.state_dict(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        state, saved = checkpoint["search"], checkpoint["hyper_parameters"]
        for name in ("islands", "memory_size") if self._trainer and self.trainer.state.fn == "fit" else ():
            if saved[name] != self.hparams[name]:
                raise InputError(
                    f"the search cannot go on with {name} {self.hparams[name]}: it began with {saved[name]}"
                )
        self.seed, self.verdict = state["seed"], state["verdict"]
        self.start = state["start"] and Candidate.from_dict(state["start"])
        self.population.load_state_dict(state["population"])
        self.ledger.load_state_dict(state["ledger"])

    def _seed_files(self) -> list[Path]:
        folder = self.hparams["seed_filters"]
        files = sorted(Path(folder).expanduser().glob("*.py")) if folder else []
        if folder and not files:
            raise InputError(f"seed_filters: there is no .py file in {folder}")
        return files

    def _admit_seed_filters(self) -> list[Attempt]:
        islands, start = len(self.population.islands), self._breeder.start
        pending = [
            (Attempt(i + 1, 0, i % islands, f"file:{path.name}", source=read_source(path)), [start])
            for i, path in enumerate(self._seed_files())
        ]
        attempts = self._breeder.admit(pending)
        for attempt in attempts:
            if attempt.reason:
                self.print(f"The seed filter {attempt.proposer.removeprefix('file:')} is left out: {attempt.reason}")
        return attempts
