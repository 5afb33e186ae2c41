"""Spells the short flags out as Lightning's own."""

import argparse
import itertools
import json
import os
import re
from pathlib import Path
from typing import Any

import yaml

from ke.checkpoint_file import KEY
from ke.cli.short_forms import names, resumed_folder, shipped, takes_proposer
from ke.cli.trust import check_saved_config
from ke.errors import InputError

_OTHER_DATA = re.compile(r"--data(?!\.(path|problem)$)")  # flags that may give a problem in another way
_PROPOSER_OPTION = re.compile(r"--model\.proposer\.(?:init_args\.)?(?!init_args|class_path)(\w+)(?:\.(\w+))?")
Checkpoint = dict[str, Any] | None


def run_flags(short: argparse.Namespace, checkpoint: Checkpoint, rest: list[str]) -> list[str]:
    """Later flags win: the method's defaults, a resumed run's config, the user's configs, short flags, the rest."""
    given, resumed = vars(short), resumed_folder(short)
    configs = ([resumed / "config.yaml"] if resumed else []) + short.config
    if resumed:
        check_saved_config(configs[0], _read(configs[0]), [_read(path) for path in short.config], rest)
    own_model = any(_names_a_class(path, "model") for path in configs)
    method = given.get("method") or (checkpoint[KEY]["method"] if checkpoint else None if own_model else "oke")
    defaults = _read(shipped("methods", method)) if method in names("methods") else {}
    data, stored = data_flags(short.benchmark, checkpoint), (checkpoint or {}).get("datamodule_hyper_parameters", {})
    flags = _config(defaults) + data + (["--config", str(configs[0])] if resumed else [])
    if resumed and (problem := stored.get("problem")) and not _has_its_problem(_read(configs[0])):
        flags += _config({"data": {"init_args": {"problem": problem}}})
    if resumed and given.get("method") not in (None, checkpoint and checkpoint[KEY]["method"]):
        flags += _config({"model": defaults["model"]})  # to name the run's own method must not reset its proposer
    flags += [word for path in short.config for word in ("--config", str(path))]
    if short.benchmark and any(_names_a_class(path, "data") for path in configs):
        flags += data
    if given.get("method") and any(_names_a_class(path, "model") for path in short.config):
        flags += _config({"model": defaults["model"]})
    if given.get("proposer"):
        if defaults and not takes_proposer(str(method)):
            raise InputError(f"--proposer is for a search, and {method} is none")
        flags += ["--config", str(shipped("proposers", short.proposer))]
    if checkpoint:
        flags += ["--model.task", checkpoint[KEY]["filters"]["kf"]["task"]]
    elif short.benchmark == "custom" and not configs and _lacks_truth(rest):
        flags += ["--model.task", "se"]
    for name, flag in {"task": "--model.task", "engine": "--model.engine", "seed": "--seed_everything"}.items():
        flags += [flag, str(given[name])] if given.get(name) is not None else []
    return flags + _launcher_flags() + _as_meant(rest)


def _lacks_truth(rest: list[str]) -> bool:
    """Whoever brings a log without truth wants it cleaned, more often than predicted."""
    from ke.data.logs.problem import read_problem  # pyarrow is slow to import

    words = [part for word in rest for part in (word.split("=", 1) if word.startswith("--") else [word])]
    given = [value for flag, value in itertools.pairwise(words) if flag == "--data.problem"]
    try:
        return not (given and read_problem(given[-1]).truth) and not any(map(_OTHER_DATA.match, words))
    except InputError:  # it may be the keys themselves, and else the benchmark reports it
        return False


def _has_its_problem(config: dict[str, Any]) -> bool:
    """False if a run's problem file or its model can no longer be read, so that the checkpoint's copy must serve."""
    match config:
        case {"data": {"class_path": "ke.data.custom.Custom", "init_args": {"problem": str(path)}}}:
            from ke.data.logs.problem import read_problem  # pyarrow is slow to import

            try:
                read_problem(path)
            except InputError:
                return False
    return True


def _as_meant(flags: list[str]) -> list[str]:
    """Lightning's parser would read notes such as "Slow: ships" as YAML, and a proposer's null as the text None."""
    spelled, words = [], iter(flags)
    for word in words:
        name, equals, text = word.partition("=")
        option = _PROPOSER_OPTION.fullmatch(name)
        if name != "--model.notes" and not option:
            spelled.append(word)
            continue
        text = text if equals else next(words, "")
        if not option:
            spelled += _config({"model": {"init_args": {"notes": text}}})
        elif not re.search(r"(^|[\s:])null($|[\s,}])", text):
            spelled += [name, text]
        elif key := option[2]:  # a config would replace the other keys
            raise InputError(f"null goes in the whole mapping: --model.proposer.{option[1]} '{{{key}: {text}}}'")
        else:
            spelled += ["--config", f"model: {{init_args: {{proposer: {{init_args: {{{option[1]}: {text}}}}}}}}}"]
    return spelled


def _launcher_flags() -> list[str]:
    """The ranks that torchrun or srun has started. Left at one device, each of them would run the entire search."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        ranks = int(os.environ["WORLD_SIZE"])
        nodes = ranks // int(os.environ["LOCAL_WORLD_SIZE"])
    elif (ranks := int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))) > 1:
        nodes = int(os.environ["SLURM_STEP_NUM_NODES"])
    else:
        return []
    return ["--trainer.devices", str(ranks // nodes), "--trainer.num_nodes", str(nodes)]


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


def has_no_checkpoint_yet(short: argparse.Namespace) -> bool:
    """Whether `fit --ckpt_path` names last.ckpt of a run that has not saved one, and so starts from the beginning."""
    if short.command != "fit" or not short.ckpt_path:
        return False
    path = short.ckpt_path.resolve()
    folder = path.parent.parent
    is_a_run = folder in (resumed_folder(short), short.out and short.out.resolve())
    has_results = any(path.parent.glob("*.ckpt")) or (folder / "results.json").exists()
    return is_a_run and path == folder / "checkpoints" / "last.ckpt" and not has_results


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
