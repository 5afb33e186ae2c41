"""What a problem meant to earlier versions, which their problem files and checkpoints keep."""

from dataclasses import replace
from typing import Any

from ke.data.logs.problem import NOT_GEODETIC, Problem, read_problem

_FIRST_KEYS = {
    *"track time truth observed motion score split origin time_unit missing decimal date_order encoding".split()
}


def suits_first_release(problem: Problem, for_fit: bool) -> bool:
    """Whether it took this problem for a file without a header, whose columns it numbered from 1. A fit needed truth."""
    return problem.to_dict().keys() <= _FIRST_KEYS and "0" not in problem.columns and bool(problem.truth or not for_fit)


def is_early(state: dict[str, Any] | None) -> bool:
    """Of the state that `Custom` keeps in a checkpoint."""
    return bool(state and state.get("early", True))


def as_before_format_5(problem: Problem) -> Problem:
    """Degrees were plain numbers, and a file without a header had its columns numbered from 1 whatever the keys."""
    first_column = problem.first_column or ("0" if "0" in problem.columns else "1")
    return replace(problem, geodetic=problem.geodetic or NOT_GEODETIC, first_column=first_column)


def saved_problem(state: dict[str, Any]) -> Problem:
    problem = read_problem(state["problem"])
    return as_before_format_5(problem) if is_early(state) else problem
