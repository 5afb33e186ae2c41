"""What the numbers that go in and come out are called, for a filter that was fitted on a user's log."""

import os

from ke.data.logs.problem import read_problem
from ke.training.checkpoints import read_checkpoint


def legend(checkpoint: str) -> list[str]:
    saved = read_checkpoint(checkpoint).get("Custom") if os.path.isfile(checkpoint) else None
    if not saved:
        return []
    problem = read_problem(saved["problem"])
    lines = [
        f"A measurement is [{', '.join(problem.observed)}].",
        *[f"The inputs u are [{', '.join(problem.inputs)}]."] * bool(problem.inputs),
        f"The state is [{', '.join(problem.state_space().names)}].",
    ]
    lines += [
        f"Angles in {unit}: {', '.join(names)}." for unit in ("radians", "degrees") if (names := getattr(problem, unit))
    ]
    return lines + ["Its rates are per step, not per unit of time."] * bool(saved["per_step"])
