"""Write one HTML page for a run or a set of runs."""

import argparse
from pathlib import Path


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", type=Path, nargs="+", metavar="RUN_DIR", help="a run folder, or a folder of them")
    parser.add_argument(
        "--out", type=Path, metavar="FILE.html", help="default: report.html, in RUN_DIR if there is one"
    )


def run(flags: argparse.Namespace) -> None:
    from ke.report.page import write_report

    alone = len(flags.runs) == 1 and flags.runs[0].is_dir()
    out = flags.out or (flags.runs[0] if alone else Path()) / "report.html"
    write_report(flags.runs, out)
    print(f"The report is {out}.")
