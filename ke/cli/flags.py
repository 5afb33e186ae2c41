"""Spells the short flags out as Lightning's own."""

import argparse
import json
from pathlib import Path
from typing import Any

import yaml

from ke.cli.short_forms import names, shipped
from ke.errors import InputError
from ke.training.checkpoints import KEY

Checkpoint = dict[str, Any] | None


def run_flags(short: argparse.Namespace, checkpoint: Checkpoint) -> list[str]:
    """Later flags win: the method's defaults, a resumed run's config, the user's configs, then the short flags."""
    given, resumed = vars(short), resumed_folder(short)
    configs = ([resumed / "config.yaml"] if resumed else []) + short.config
    own_model = any(_names_a_class(path, "model") for path in configs)
    method = given.get("method") or (checkpoint[KEY]["method"] if checkpoint else None if own_model else "oke")
    defaults = _read(shipped("methods", method)) if method in names("methods") else {}
    data = data_flags(short.benchmark, checkpoint)
    flags = _config(defaults) + data + [word for path in configs for word in ("--config", str(path))]
    if short.benchmark and any(_names_a_class(path, "data") for path in configs):
        flags += data
    if given.get("method") and own_model:
        flags += _config({"model": defaults["model"]})
    if given.get("proposer"):
        if defaults and "Search" not in defaults["model"]["class_path"]:
            raise InputError(f"--proposer is for a search, and {method} is none")
        flags += ["--config", str(shipped("proposers", short.proposer))]
    if checkpoint and given.get("seed") not in (None, checkpoint.get("search", {}).get("seed", given.get("seed"))):
        raise InputError(f"the search began with --seed {checkpoint['search']['seed']}, and goes on with that")
    if checkpoint:
        flags += ["--model.task", checkpoint[KEY]["filters"]["kf"]["task"]]
    for name, flag in {"task": "--model.task", "engine": "--model.engine", "seed": "--seed_everything"}.items():
        flags += [flag, str(given[name])] if given.get(name) is not None else []
    return flags


def data_flags(benchmark: str | None, checkpoint: Checkpoint) -> list[str]:
    """Flags for a benchmark. For the one that a checkpoint was fitted on, they repeat that run's settings."""
    fitted_on = checkpoint[KEY]["benchmark"] if checkpoint else None
    name = benchmark or fitted_on
    if name not in names("benchmarks"):
        return []
    flags = ["--config", str(shipped("benchmarks", name))]
    if checkpoint and name == fitted_on:
        flags += _config({"data": {"init_args": checkpoint.get("datamodule_hyper_parameters", {})}})
    return flags


def resumed_folder(short: argparse.Namespace) -> Path | None:
    """The folder of the run that `fit --ckpt_path` goes on with."""
    folder = short.ckpt_path.resolve().parent.parent if short.command == "fit" and short.ckpt_path else None
    return folder if folder and (folder / "config.yaml").is_file() else None


def _config(settings: dict[str, Any]) -> list[str]:
    return ["--config", json.dumps(settings)] if settings else []


def _read(config: Path) -> dict[str, Any]:
    try:
        settings = yaml.safe_load(config.read_bytes())
    except yaml.YAMLError as error:
        raise InputError(f"{config} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(settings, dict):
        raise InputError(f"{config} must hold settings under model, data or trainer")
    return settings


def _names_a_class(config: Path, key: str) -> bool:
    section = _read(config).get(key)
    return isinstance(section, str) or (isinstance(section, dict) and "class_path" in section)
