"""`python train.py` and `kalman-evolve`. Heavy imports wait until a command runs, so that help comes at once."""

import io
import sys

from ke.cli.short_forms import parse
from ke.cli.spelling import check_spelling, has_only_a_path
from ke.errors import Drafted, InputError
from ke.training.processes import collect_rarely


def main(argv: list[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Windows gives a file or a pipe a code page, which may lack a column's name or a sign in a filter's source.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    try:
        short, rest = parse(sys.argv[1:] if argv is None else argv)
        if rest:
            short.benchmark = "custom" if has_only_a_path(short, rest) else short.benchmark
            check_spelling(short, rest)
        collect_rarely()
        if "run" in short:
            short.run(short)
        elif short.command == "score":
            from ke.cli.score import score

            score(short, rest)
        else:
            from ke.cli.run import run

            run(short, rest)
    except ValueError as error:
        cause = _input_error(error)
        if cause is None:
            raise
        if isinstance(cause, Drafted):
            print(cause.draft, flush=True)
        print(f"error: {cause}", file=sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None


def _input_error(error: BaseException | None) -> InputError | None:
    """jsonargparse wraps what a constructor raises."""
    while error is not None and not isinstance(error, InputError):
        error = error.__cause__
    return error
