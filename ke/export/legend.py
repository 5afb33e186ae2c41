"""What the numbers that go in and come out are called, for a filter that was fitted on a user's log."""

import os

from ke.data.logs.earlier import saved_problem
from ke.data.logs.problem import NOT_GEODETIC
from ke.training.checkpoints import read_checkpoint


def legend(checkpoint: str) -> list[str]:
    saved = read_checkpoint(checkpoint).get("Custom") if os.path.isfile(checkpoint) else None
    if not saved:
        return []
    problem = saved_problem(saved)
    lines = [
        f"A measurement is [{', '.join(problem.observed)}].",
        *[f"The inputs u are [{', '.join(problem.inputs)}]."] * bool(problem.inputs),
        f"The state is [{', '.join(problem.state_space().names)}].",
    ]
    lines += [
        f"Angles in {unit}: {', '.join(names)}." for unit in ("radians", "degrees") if (names := getattr(problem, unit))
    ]
    if problem.geodetic not in ((), NOT_GEODETIC):
        lines.append(
            f"{' and '.join(problem.geodetic)} are in degrees, and their rates, P and R in metres north and east."
        )
    return lines + ["Its rates are per step, not per unit of time."] * bool(saved["per_step"])
