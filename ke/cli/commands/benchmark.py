"""Search every real log in a folder, and print each row's error beside that of what was shipped. It can be resumed."""

import argparse
from pathlib import Path
from typing import Any

from ke.cli.short_forms import seed
from ke.errors import InputError


def add_flags(parser: argparse.ArgumentParser) -> None:
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    parser.add_argument("logs", type=Path, metavar="DIR", help="a folder of logs, each beside its problem file")
    parser.add_argument(
        "--datasets", type=Path, metavar="DIR", help="the folder with NCLT/ and MOT17/ (default: the one around DIR)"
    )
    parser.add_argument("--seed", type=seed, metavar="N", help="default: 0, 1 and 2", **several)
    parser.add_argument("--only", metavar="TEXT", help="only the logs with one of these in their name", **several)
    parser.add_argument("--config", type=Path, metavar="FILE", help="settings for every search, as for fit")
    parser.add_argument("--jobs", type=int, metavar="N", help="runs at once (default: one a core, up to 16)")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"), metavar="DIR", help="default: %(default)s")


def run(flags: argparse.Namespace) -> None:
    for folder in filter(None, (flags.logs, flags.datasets)):
        if not folder.is_dir():
            raise InputError(f"there is no folder {folder}")

    from ke.cli.field.benchmark import benchmark
    from ke.cli.field.logs import find_logs
    from ke.cli.reproduce.runner import Runner

    runner = Runner.on_this_machine(flags.out, flags.jobs)
    logs, left_out = find_logs(flags.logs, flags.datasets or flags.logs.resolve().parent, flags.only)
    settings = ["--config", str(flags.config)] if flags.config else []
    benchmark(logs, left_out, list(dict.fromkeys(flags.seed or [0, 1, 2])), settings, runner)
