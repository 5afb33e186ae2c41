"""What a problem meant to a checkpoint before format 5, which a run from one keeps."""

from dataclasses import replace
from typing import Any

from ke.data.logs.problem import NOT_GEODETIC, Problem, read_problem


def is_early(state: dict[str, Any] | None) -> bool:
    """Of the state that `Custom` keeps in a checkpoint."""
    return bool(state and state.get("early", True))


def as_before_format_5(problem: Problem) -> Problem:
    """Degrees were plain numbers, and a file without a header had its columns numbered from 1."""
    first_column = problem.first_column or ("0" if "0" in problem.columns else "1")
    return replace(problem, geodetic=problem.geodetic or NOT_GEODETIC, first_column=first_column)


def saved_problem(state: dict[str, Any]) -> Problem:
    problem = read_problem(state["problem"])
    return as_before_format_5(problem) if is_early(state) else problem
