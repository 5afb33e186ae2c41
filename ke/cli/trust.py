"""`fit --ckpt_path` reads the config beside the checkpoint, and a stranger may have written both.

A config can name any class to import, a template to run, and an address to send the key to. So such a setting is only
taken from it if we ship the same, or the user has given the same.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from ke.errors import InputError
from ke.paths import CONF

Setting = tuple[str, Any]  # its name as in a flag, and its value
_ONLY_TEXT = re.compile(
    r"model\.(notes|seed_filters|proposer\.model)|data\.(path|problem\b.*)|trainer\.default_root_dir"
)
_NEVER_PLAIN = re.compile(r".*(class_path|template)")
_WORD = re.compile(r"[\w+-]*|[\d:,. ]+")  # no import path, and no YAML that would be parsed again


def check_saved_config(path: Path, saved: dict[str, Any], configs: list[dict[str, Any]], flags: list[str]) -> None:
    """Refuses a risky setting in the saved config, unless we ship it or the user's `configs` or `flags` give it."""
    shipped = [yaml.safe_load(file.read_bytes()) for file in CONF.glob("*/*.yaml") if file.parent.name != "prompts"]
    known = [(_short(name), value) for name, value in _settings([*shipped, *configs, *_as_configs(flags)])]
    for name, value in _settings(saved):
        if not _is_harmless(name, value, path.parent) and (_short(name), value) not in known:
            raise InputError(
                f"{path} sets {_short(name)[:100]!a} to {str(value)[:200]!a}, which could run code or send your key "
                f"away. If the run is yours or you trust that file, add --config {path}"
            )


def _is_harmless(name: str, value: Any, folder: Path) -> bool:
    if re.search("trust.remote.code", name):
        return not value
    if not isinstance(value, str) or _ONLY_TEXT.fullmatch(_short(name)):
        return True
    if _short(name) == "model.proposer.base_url":
        return not os.environ.get("OPENAI_API_KEY") or value == os.environ.get("OPENAI_BASE_URL")
    # The parser would replace a file's name by the settings in that file.
    return bool(_WORD.fullmatch(value)) and not _NEVER_PLAIN.fullmatch(name) and not os.path.isfile(folder / value)


def _settings(value: Any, name: str = "") -> Iterator[Setting]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _settings(item, f"{name}.{key}".removeprefix("."))
    elif isinstance(value, list | tuple | set):
        for item in value:
            yield from _settings(item, name)
    else:
        yield name, value


def _short(name: str) -> str:
    return ".".join(word for word in name.split(".") if word not in ("init_args", "class_path", "proposers"))


def _as_configs(flags: list[str]) -> Iterator[dict[str, Any]]:
    for flag, following in zip(flags, [*flags[1:], ""], strict=False):
        name, equals, value = flag.partition("=")
        if name.startswith("--"):
            with contextlib.suppress(yaml.YAMLError):
                yield {name[2:].rstrip("+"): yaml.safe_load(value if equals else following)}
