"""The search's charts and tables in W&B."""

import re
from collections import Counter
from typing import Any

import wandb
from lightning import Callback, Trainer

from evolution.callbacks.files import read_attempts
from ke.training.tracking import tolerated, wandb_run

_MOST_ROWS = 10_000  # W&B's limit for a table


class SearchCharts(Callback):
    _begun = False

    @tolerated()
    def on_train_batch_start(self, trainer: Trainer, search: Any, *args: Any) -> None:
        run = wandb_run(trainer)
        if run is not None and not self._begun:
            self._begun = True
            run.define_metric("search/*", step_metric="search/candidates")
            run.define_metric("okf/*", step_metric="okf/iteration")
            for iteration, rmse in enumerate(search.okf_curve):
                run.log({"okf/iteration": iteration, "okf/train_rmse": rmse})

    def on_train_batch_end(self, trainer: Trainer, search: Any, *args: Any) -> None:
        counters, population = search.counters, search.population
        metrics = {
            "candidates": counters.statuses["scored"],
            "attempts": counters.attempts,
            "yield": counters.statuses["scored"] / counters.attempts,
            "tokens": counters.tokens,
            "prompt_tokens": counters.prompt_tokens,
            "best_train_rmse": population.best.train_rmse,
            "best_validation_rmse": min(member.validation_rmse for member in population.members()),
            **{status: count for status, count in counters.statuses.items() if status != "scored"},
            **{f"island_{i}": island[0].train_rmse for i, island in enumerate(population.islands)},
        }
        for logger in trainer.loggers:
            logger.log_metrics({f"search/{name}": value for name, value in metrics.items()}, trainer.global_step)

    def on_exception(self, trainer: Trainer, search: Any, exception: BaseException) -> None:
        if search.interrupted:
            self.on_fit_end(trainer, search)

    @tolerated()
    def on_fit_end(self, trainer: Trainer, search: Any) -> None:
        run = wandb_run(trainer)
        if run is None:
            return
        attempts = read_attempts(trainer)
        columns = [
            "id",
            "cycle",
            "island",
            "proposer",
            "status",
            "train_rmse",
            "validation_rmse",
            "size",
            "reason",
            "source",
        ]
        best = sorted(attempts, key=lambda attempt: (attempt["train_rmse"] is None, attempt["train_rmse"] or 0))
        reasons = Counter(re.sub(r"^line \d+: ", "", attempt["reason"]) for attempt in attempts if attempt["reason"])
        run.log(
            {
                "candidates": wandb.Table([*columns], [[row[key] for key in columns] for row in best[:_MOST_ROWS]]),
                "refusals": wandb.Table(["reason", "count"], [list(pair) for pair in reasons.most_common(_MOST_ROWS)]),
                "front": wandb.Table(
                    ["size", "validation_rmse"], [[c.size, c.validation_rmse] for c in search.population.front]
                ),
            }
        )
