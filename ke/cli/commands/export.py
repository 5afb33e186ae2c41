"""Write a fitted filter as one NumPy file or one C99 header."""

import argparse
from pathlib import Path


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ckpt_path", metavar="FILE", required=True, help="a checkpoint, or a name from the zoo")
    parser.add_argument("--to", choices=["numpy", "c"], required=True, help="a Python file or a C header")
    parser.add_argument("--out", type=Path, metavar="FILE", required=True, help="in C, its name prefixes every name")


def run(flags: argparse.Namespace) -> None:
    import ke
    from ke.export.files import check_target, save

    check_target(flags.out, flags.ckpt_path)  # before the slow imports
    from ke.export.c.header import c_header
    from ke.export.legend import legend
    from ke.export.python.module import numpy_module

    fitted, origin = ke.load(flags.ckpt_path)._fitted, Path(*Path(flags.ckpt_path).parts[-3:]).as_posix()
    about = [f"Exported from {origin}.", *legend(flags.ckpt_path)]
    text, notes = c_header(fitted, about, flags.out.stem) if flags.to == "c" else numpy_module(fitted, about)
    save(flags.out, text)
    print(f"Wrote {flags.out}.", *notes, sep="\n")
