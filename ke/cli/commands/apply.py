"""Filter measurements that have no truth, and write the estimates with their standard deviations."""

import argparse
from pathlib import Path


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "measurements", type=Path, metavar="MEASUREMENTS", help="a log in any format that `fit` reads, or a folder"
    )
    parser.add_argument("--ckpt_path", metavar="FILE", required=True, help="a checkpoint, or a name from the zoo")
    parser.add_argument("--out", type=Path, metavar="FILE", required=True, help="a .csv, .tsv, .parquet or .gpx file")
    parser.add_argument("--problem", type=Path, metavar="FILE", help="names the columns (default: as in the fit)")
    parser.add_argument("--smooth", action="store_true", help="estimate each row from its entire track")


def run(flags: argparse.Namespace) -> None:
    from ke.cli.apply.apply import apply

    print(apply(flags.ckpt_path, flags.measurements.expanduser(), flags.out.expanduser(), flags.problem, flags.smooth))
