"""What a problem meant to earlier versions, which their problem files and checkpoints keep."""

from dataclasses import replace
from typing import Any

from ke.data.logs.problem import NOT_GEODETIC, Problem, read_problem

_FIRST_KEYS = {
    *"track time truth observed motion score split origin time_unit missing decimal date_order encoding".split()
}


def suits_first_release(problem: Problem, for_fit: bool) -> bool:
    """Whether it took this problem for a file without a header, counting from 1. Its fits needed truth."""
    return problem.to_dict().keys() <= _FIRST_KEYS and "0" not in problem.columns and bool(problem.truth or not for_fit)


def is_early(state: dict[str, Any] | None) -> bool:
    """Whether the state that `Custom` keeps in a checkpoint is from before format 5."""
    return bool(state and state.get("early", True))


def as_in_checkpoint(problem: Problem, state: dict[str, Any] | None) -> Problem:
    """Numbers that the fit had too mean the same columns as there."""
    if is_early(state):  # degrees were plain numbers, and columns counted from 1 whatever the keys
        first_column = problem.first_column or ("0" if "0" in problem.columns else "1")
        return replace(problem, geodetic=problem.geodetic or NOT_GEODETIC, first_column=first_column)
    if state and (saved := read_problem(state["problem"])).observed == problem.observed:
        return replace(problem, first_column=problem.first_column or saved.first_column)
    return problem


def saved_problem(state: dict[str, Any]) -> Problem:
    return as_in_checkpoint(read_problem(state["problem"]), state)
