"""Mirrors the run folder to Weights & Biases. Without a login it stays offline, and its errors never end a run."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import wandb
from lightning import Trainer
from lightning.pytorch.loggers import WandbLogger

from ke.training.results import WITHOUT_TRUTH, is_by_likelihood

_UPLOAD_SECONDS = 300.0
_reported: set[str] = set()


@contextlib.contextmanager
def tolerated() -> Iterator[None]:
    """Catches any error from W&B, and prints each distinct cause once."""
    try:
        yield
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        if cause not in _reported:
            _reported.add(cause)
            print(f"W&B failed, and the run folder stays complete without it. {cause}", file=sys.stderr)


class _Logger(WandbLogger):
    _given_up = False

    @property
    def experiment(self) -> Any:
        """The W&B run. If it cannot start online it starts offline, and if that fails too this is None."""
        if not self._given_up:
            with tolerated():
                return super().experiment
            with tolerated():
                self._wandb_init["mode"] = "offline"
                return super().experiment
            self._given_up = True
        return None

    def log_hyperparams(self, *args: Any, **kwargs: Any) -> None:
        if self.experiment is not None:
            with tolerated():
                super().log_hyperparams(*args, **kwargs)

    def log_metrics(self, *args: Any, **kwargs: Any) -> None:
        if self.experiment is not None:
            with tolerated():
                super().log_metrics(*args, **kwargs)


def wandb_logger(folder: Path, run_id: str | None = None) -> WandbLogger:
    """A W&B logger for the run folder. Given an id, it resumes that W&B run."""
    os.environ.setdefault("WANDB_SILENT", "true")  # we say where the run is ourselves
    if offline := _stays_offline():
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    settings: dict[str, Any] = {"console": "off", **({"mode": "offline"} if offline else {})}
    if "finish_timeout" in wandb.Settings.model_fields:  # without it, a lost network keeps the job from ending
        settings["finish_timeout"] = _UPLOAD_SECONDS
    project, name = os.environ.get("WANDB_PROJECT", "kalman-evolve"), os.environ.get("WANDB_NAME", folder.name)
    logger = _Logger(name, folder, id=run_id, project=project, offline=offline, settings=wandb.Settings(**settings))
    logger._wandb_init.pop("anonymous", None)  # Lightning always passes it, and W&B warns that it is gone
    return logger


def _stays_offline() -> bool:
    """As W&B's own settings say, but that without a login or WANDB_MODE it would prompt. Nothing here connects."""
    with tolerated():
        from wandb.sdk import wandb_setup  # not public, so a change in them must not end a run
        from wandb.sdk.lib import wbauth

        in_use = wandb_setup.singleton().settings_if_loaded is not None
        try:
            settings = wandb_setup.singleton().settings
            if settings.mode != "online" or os.environ.get("WANDB_MODE"):
                return settings.mode in ("offline", "dryrun")
            return not wbauth.authenticate_session(
                host=settings.base_url, source="kalman-evolve", prompt=False, update_session=False
            )
        except wandb.errors.AuthenticationError:
            if os.environ.get("WANDB_API_KEY"):
                raise  # in .netrc it may be the `default` entry, which is meant for other hosts
        finally:
            if not in_use:
                wandb.teardown()  # or W&B would ignore the variables that are set from here on
    return True


def wandb_run(trainer: Trainer) -> Any:
    """The W&B run, or None if the Trainer logs elsewhere or this rank does not log."""
    loggers = trainer.loggers if trainer.is_global_zero else []
    return next((logger.experiment for logger in loggers if isinstance(logger, WandbLogger)), None)


def log_results(run: Any, results: dict[str, Any], files: dict[str, Path]) -> None:
    """Logs the results table, and uploads `files`, whose keys are artifact types."""
    rows = results["rows"]
    columns = ["rmse", "stderr", "mean_error", "gain", "z", "proposer", "refused"]
    columns += [key for key in WITHOUT_TRUTH if key not in columns and is_by_likelihood(results)]
    data = [[name, *map(row.get, columns)] for name, row in rows.items()]
    summary = {f"test/{name}/{key}": row[key] for name, row in rows.items() for key in columns if key in row}
    with tolerated():
        run.summary.update(summary)
        run.log({"results": wandb.Table(columns=["method", *columns], data=data)})
    for kind, path in files.items():
        if path.exists():
            with tolerated():
                artifact = wandb.Artifact(f"{kind}-{run.id}", type=kind)
                artifact.add_file(str(path))
                run.log_artifact(artifact)


def finish(failed: bool) -> None:
    with tolerated():
        wandb.finish(exit_code=int(failed))
    with tolerated():
        wandb.teardown()  # in W&B's own exit handler, a dead service would print a traceback


@tolerated()
def say_where(run: Any) -> None:
    if run.disabled:
        return
    if run.offline:  # a run that was resumed has a folder for each part
        parts = sorted(Path(run.dir).parents[1].glob(f"offline-run-*-{run.id}*"))
        print(f"W&B ran offline. To upload: wandb sync {' '.join(map(str, parts))}")
    else:
        print(f"W&B: {run.url}")
