"""The commands and their short flags. Most flags name a file in conf/; the rest of a command line is Lightning's."""

import argparse
import importlib
import pkgutil
import shlex
from pathlib import Path
from typing import NoReturn

import yaml

from ke.cli import commands as other_commands
from ke.errors import InputError
from ke.paths import CONF

_LIGHTNING_FLAGS = ("--trainer", "--model", "--data", "--print_config", "--seed_everything")
_EPILOG = """Lightning's own flags work too: --trainer.max_epochs 5, --model.islands 8, --data.path DIR, --print_config.
To list them: --help-all, --model.help Search, --data.help MOT."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def names(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def shipped(group: str, name: str) -> Path:
    return CONF / group / f"{name}.yaml"


def resumed_folder(short: argparse.Namespace) -> Path | None:
    """The folder of the run that `fit --ckpt_path` goes on with."""
    folder = short.ckpt_path.resolve().parent.parent if short.command == "fit" and short.ckpt_path else None
    return folder if folder and (folder / "config.yaml").is_file() else None


def _config(name: str) -> Path:
    if Path(name).is_file():
        return Path(name)
    if name not in names("experiments"):
        raise argparse.ArgumentTypeError(f"{name} is neither a file nor one of {', '.join(names('experiments'))}")
    return shipped("experiments", name)


def seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"a seed is a whole number from 0 to {2**32 - 1}, not {text}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(description="Discover a better Kalman filter. With no command, runs the quick start.")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.add_argument("--benchmark", choices=names("benchmarks"))
        sub.add_argument("--engine", choices=["auto", "torch", "fused"], help="what runs the filters (default: auto)")
        sub.add_argument("--out", type=Path, metavar="DIR", help="the run folder (default: a new one in runs/)")
        if name != "score":
            sub.add_argument(
                "--config",
                "-c",
                type=_config,
                action="append",
                default=[],
                metavar="FILE",
                help=f"a YAML file, or one of: {', '.join(names('experiments'))}",
            )
            sub.add_argument("--help-all", action="store_true", help="show Lightning's flags")
            sub.epilog = _EPILOG
        return sub

    fit = command("fit", "Fit a method, then report it on the test split.")
    fit.add_argument("--method", choices=names("methods"), help="default: oke")
    fit.add_argument(
        "--task", choices=["se", "nsp"], help="estimate the state, or predict the next (default: nsp; se without truth)"
    )
    fit.add_argument("--proposer", choices=names("proposers"), help="what writes a search's candidates")
    fit.add_argument("--seed", type=seed, metavar="N", help="default: 0")
    fit.add_argument("--ckpt_path", type=Path, metavar="FILE", help="go on from this checkpoint")

    test = command("test", "Report a checkpoint on the test split of its benchmark, or of another.")
    test.add_argument("--ckpt_path", type=Path, metavar="FILE", required=True)

    score = command("score", "Report filters in .py files on the test split.")
    score.add_argument("filters", type=Path, nargs="+", metavar="FILTER.py")
    score.add_argument("--task", choices=["se", "nsp"])
    score.add_argument("--ckpt_path", type=Path, metavar="FILE", help="use its Q, R and P0, not least squares")
    score.epilog = "The benchmark's own flags work too, as in --data.path DIR."

    for found in pkgutil.iter_modules(other_commands.__path__):
        module = importlib.import_module(f"{other_commands.__name__}.{found.name}")
        sub = commands.add_parser(found.name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        sub.set_defaults(run=module.run)
        module.add_flags(sub)
    return parser


def parse(argv: list[str]) -> tuple[argparse.Namespace, list[str]]:
    """The command with its short flags, and the flags that are left for Lightning."""
    line = shlex.join(["python", "train.py", *argv])
    if not argv or (argv[0].startswith("-") and argv[0] not in ("-h", "--help")):
        argv = ["fit", "--config", str(shipped("experiments", "quickstart")), *argv]
    ours: list[str] = []
    rest: list[str] = []
    words = iter(argv)
    for word in words:
        if word.partition("=")[0].partition(".")[0] not in _LIGHTNING_FLAGS:
            ours.append(word)
        else:
            takes_value = "=" not in word and not word.startswith("--print_config")
            rest += [word, *([value] if takes_value and (value := next(words, None)) is not None else [])]
    short = _parser().parse_args(ours, argparse.Namespace(line=line))
    if rest and "run" in short:
        raise InputError(f"{short.command} does not take {rest[0]}")
    return short, rest


def takes_proposer(method: str) -> bool:
    """Whether a shipped method is a search."""
    return "proposer" in yaml.safe_load(shipped("methods", method).read_bytes())["model"].get("init_args", {})
