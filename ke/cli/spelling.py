"""Finds a mistyped --trainer, --model or --data flag at once, by reading signatures without importing them.

Where it cannot be sure of the class or its arguments it says nothing, and Lightning's parser has the last word.
"""

import argparse
import ast
import contextlib
import difflib
import importlib.util
from pathlib import Path
from typing import Any

import yaml

from ke.cli.short_forms import resumed_folder, shipped
from ke.errors import InputError

_PARSER_OPTIONS = ["help", "class_path", "init_args", "dict_kwargs"]


def has_only_a_path(short: argparse.Namespace, rest: list[str]) -> bool:
    """Whether --data.path is given with nothing that says which benchmark it is of."""
    flags = _flags(rest)
    return "data.path" in flags and not ({"data", "data.class_path"} & {*_classes(short), *flags} or short.ckpt_path)


def _flags(rest: list[str]) -> list[str]:
    return [word[2:].partition("=")[0].rstrip("+") for word in rest if word.startswith("--")]


def check_spelling(short: argparse.Namespace, rest: list[str]) -> None:
    flags, classes = _flags(rest), _classes(short)
    for key, class_path in classes.items():
        if any(f"{key}.".startswith(f"{flag.removesuffix('.class_path')}.") or "init_args" in flag for flag in flags):
            continue  # a flag may name another class
        given = [flag.removeprefix(f"{key}.").partition(".")[0] for flag in flags if flag.startswith(f"{key}.")]
        known = None
        with contextlib.suppress(OSError, SyntaxError, ValueError):
            known = _arguments(class_path) if given else None
        for name in given:
            if known and name not in known + _PARSER_OPTIONS:
                hint = "".join(f"; did you mean --{key}.{near}?" for near in difflib.get_close_matches(name, known, 1))
                raise InputError(f"{class_path.rpartition('.')[2]} has no option --{key}.{name}{hint}")


def _classes(short: argparse.Namespace) -> dict[str, str]:
    """The class path of each key, from the files that `run_flags` will read. Checkpoints need torch, so are skipped."""
    given, resumed = vars(short), resumed_folder(short)
    classes = {"trainer": "lightning.pytorch.trainer.trainer.Trainer"} if short.command != "score" else {}
    method = given.get("method") or ("oke" if short.command == "fit" and not short.ckpt_path else None)
    files = [shipped("methods", method)] if method else []
    files += ([resumed / "config.yaml"] if resumed else []) + given.get("config", [])
    files += [shipped(f"{flag}s", given[flag]) for flag in ("benchmark", "proposer") if given.get(flag)]
    for file in files:
        with contextlib.suppress(OSError, yaml.YAMLError):
            classes |= _named_in(yaml.safe_load(file.read_bytes()))
    if given.get("method"):  # the flag wins over a config's model
        classes["model"] = _named_in(yaml.safe_load(files[0].read_bytes()))["model"]
    return classes


def _named_in(settings: Any, prefix: str = "") -> dict[str, str]:
    classes: dict[str, str] = {}
    for key, section in settings.items() if isinstance(settings, dict) else ():
        if isinstance(section, dict):
            classes |= {f"{prefix}{key}": str(section["class_path"])} if "class_path" in section else {}
            classes |= _named_in(section.get("init_args", section), f"{prefix}{key}.")
        elif key in ("model", "data", "proposer") and prefix in ("", "model."):
            classes[f"{prefix}{key}"] = str(section)
    return classes


def _arguments(class_path: str) -> list[str] | None:
    package, *modules = class_path.split(".")
    spec = importlib.util.find_spec(package) if package.isidentifier() and package != "__main__" else None
    if not (spec and spec.origin and modules):
        return None
    name = modules.pop()
    stem = Path(spec.origin).parent.joinpath(*modules)
    for file in [stem.with_suffix(".py"), *stem.glob("*.py")]:
        for node in ast.parse(file.read_bytes()).body if file.is_file() else []:
            for method in node.body if isinstance(node, ast.ClassDef) and node.name == name else []:
                if isinstance(method, ast.FunctionDef) and method.name == "__init__" and not method.args.kwarg:
                    return [argument.arg for argument in method.args.args[1:] + method.args.kwonlyargs]
    return None
