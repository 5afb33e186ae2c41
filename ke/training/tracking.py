"""Mirrors the run folder to Weights & Biases. Without a login it stays offline, and its errors never end a run."""

import contextlib
import netrc
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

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
    offline = not _logged_in() and os.environ.get("WANDB_MODE") != "disabled"
    os.environ.setdefault("WANDB_SILENT", "true")  # we say where the run is ourselves
    if offline:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    settings: dict[str, Any] = {"console": "off", **({"mode": "offline"} if offline else {})}
    if "finish_timeout" in wandb.Settings.model_fields:  # without it, a lost network keeps the job from ending
        settings["finish_timeout"] = _UPLOAD_SECONDS
    project, name = os.environ.get("WANDB_PROJECT", "kalman-evolve"), os.environ.get("WANDB_NAME", folder.name)
    logger = _Logger(name, folder, id=run_id, project=project, offline=offline, settings=wandb.Settings(**settings))
    logger._wandb_init.pop("anonymous", None)  # Lightning always passes it, and W&B warns that it is gone
    return logger


def _logged_in() -> bool:
    """Looks where W&B keeps keys, because asking W&B itself may prompt or go to the network."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlsplit(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    for path in [os.environ["NETRC"]] if "NETRC" in os.environ else ["~/.netrc", "~/_netrc"]:
        try:
            if host in netrc.netrc(os.path.expanduser(path)).hosts:
                return True
        except (OSError, ValueError, netrc.NetrcParseError):
            continue
    return False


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
