"""A progress bar for a stage that has no steps of a Trainer."""

import sys

from tqdm import tqdm


def stage_bar(name: str, enabled: bool) -> tqdm:
    """For work whose total grows as it goes. It leaves no line behind."""
    style = "{desc}: {n} of {total_fmt} fits, {elapsed}"
    return tqdm(
        desc=name, total=0, disable=not enabled, leave=False, mininterval=interval(), miniters=1, bar_format=style
    )


def interval() -> float:
    """In seconds. A log file gets fewer lines than a terminal."""
    return 0.1 if sys.stderr.isatty() else 5
