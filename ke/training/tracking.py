"""Weights & Biases, which mirrors the run folder. Without a login it stays offline."""

import netrc
import os
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import wandb
from lightning import Trainer
from lightning.pytorch.loggers import WandbLogger


def wandb_logger(folder: Path) -> WandbLogger:
    offline = not _logged_in() and os.environ.get("WANDB_MODE") != "disabled"
    os.environ.setdefault("WANDB_SILENT", "true")  # we say where the run is ourselves
    if offline:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    settings = wandb.Settings(console="off", **({"mode": "offline"} if offline else {}))  # type: ignore[arg-type]
    project, name = os.environ.get("WANDB_PROJECT", "kalman-evolve"), os.environ.get("WANDB_NAME", folder.name)
    logger = WandbLogger(name=name, save_dir=folder, project=project, offline=offline, settings=settings)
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
    """The W&B run, or None if the Trainer logs elsewhere."""
    return next((logger.experiment for logger in trainer.loggers if isinstance(logger, WandbLogger)), None)


def log_results(run: Any, results: dict[str, Any], files: dict[str, Path]) -> None:
    """`files` are by artifact type."""
    rows = results["rows"]
    columns = ["rmse", "stderr", "mean_error", "gain", "z", "proposer", "refused"]
    data = [[name, *map(row.get, columns)] for name, row in rows.items()]
    run.log({"results": wandb.Table(columns=["method", *columns], data=data)})
    run.summary.update({f"test/{name}/{key}": row[key] for name, row in rows.items() for key in columns if key in row})
    for kind, path in files.items():
        if path.exists():
            artifact = wandb.Artifact(f"{kind}-{run.id}", type=kind)
            artifact.add_file(str(path))
            run.log_artifact(artifact)
