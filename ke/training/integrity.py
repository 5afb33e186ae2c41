"""What a checkpoint must hold before any of it is used. Each check raises ValueError, or Refused for a source."""

from typing import Any, get_args

import numpy as np
import torch

from ke.checkpoint_file import KEY
from ke.errors import InputError, Refused
from ke.filters.fitted import Fitted
from ke.filters.model import DOPPLER
from ke.filters.parameters import Parameters, Second
from ke.filters.system import Scoring, System
from ke.filters.tracing import trace_protocol
from ke.language import checks, limits
from ke.selection.rows import DISCOVERED, SHIPPABLE

SKETCH_SHAPE = 2, 512
_NEEDED = {"pytorch-lightning_version": str, "global_step": int, "state_dict": dict}
_SECTIONS = ("hyper_parameters", "datamodule_hyper_parameters", "callbacks", "loops", "Custom")


def is_integer(value: Any, least: int, most: int = 2**63) -> bool:
    return type(value) is int and least <= value <= most


def check_contents(checkpoint: dict[str, Any], part: dict[str, Any]) -> None:
    for name, kind in _NEEDED.items():
        _require(isinstance(checkpoint[name], kind), f"its {name} is of the wrong type")
    for name in _SECTIONS:
        _require(isinstance(checkpoint.get(name, {}), dict), f"its {name} is of the wrong type")
    settings = checkpoint.get("hyper_parameters", {}).values()
    _require(not any(isinstance(value, dict) for value in settings), "its settings are not all plain values")
    # These go to terminals, and into the comments of files that are run.
    names = [part["method"], part["benchmark"], *part["filters"], *part["data"], *part.get("notes", {}).values()]
    _require(all(isinstance(name, str) and name.isprintable() for name in names), "a name in it is not a line of text")
    sketches = part.get("sketches", {}).values()
    _require(all(sketch.shape == SKETCH_SHAPE for sketch in sketches), "its record of the data has the wrong shape")
    _check_recommendation(part.get("recommendation", {}))
    _require("kf" in part["filters"], "it lacks the Kalman filter")
    for name, saved in part["filters"].items():
        fitted = _checked_filter(saved)
        checks.parse(fitted.source)
        if name == part["method"]:  # the others are rows to compare with, and a refusal is their result
            trace_protocol("step", fitted.system, fitted.task, source=fitted.filter_source)


def check_candidates(checkpoint: dict[str, Any], system: System) -> None:
    """The filters that a module or a callback keeps anywhere else. Each is traced too, before it runs."""
    waiting, seen = [value for key, value in checkpoint.items() if key != KEY], set()
    while waiting:
        value = waiting.pop()
        if isinstance(value, dict | list | tuple) and id(value) not in seen:
            seen.add(id(value))
            waiting += value.values() if isinstance(value, dict) else value
            if isinstance(value, dict) and {"source", "noise"} <= value.keys():
                _check_parameters(Parameters(**value["noise"]), system)
                try:
                    checks.parse(value["source"])
                except Refused as refusal:
                    raise Refused(f"{refusal.reason} (in a candidate of the checkpoint)", refusal.line) from None


def _check_recommendation(saved: dict[str, Any]) -> None:
    """Its words and numbers are put into sentences."""
    if not saved:
        return
    held_out = saved["held_out"]
    words = [held_out["unit"], saved["proposer"] if saved["choice"] == DISCOVERED else ""]
    numbers = [held_out["units"], held_out["cross_validated"], *held_out["rmse"].values()]
    plain = all(isinstance(word, str) for word in words) and np.isfinite(numbers).all()
    is_known = saved["choice"] in (*SHIPPABLE, DISCOVERED) and saved.get("preferred", "kf") in SHIPPABLE
    _require(bool(plain) and is_known, "its recommendation is not one")


def _checked_filter(saved: dict[str, Any]) -> Fitted:
    system = System(**saved["system"])
    numbers = [number for matrix in (system.F, system.H) for row in matrix for number in row]
    numbers += [system.dt, *(saved.get("calibration") or ())]
    finite = all(isinstance(number, int | float) for number in numbers) and np.isfinite(numbers).all()
    _require(bool(finite), "F, H, dt and the calibration must be finite numbers")
    scored = system.position and all(is_integer(i, 0, system.n - 1) for i in system.position)
    _require(bool(scored), "the scored components are not in the state")
    _require(system.model != DOPPLER or (system.n, system.m) == (6, 4), "its H is not that of a Doppler radar")
    _require(isinstance(system.model, str), "its model is not text")
    _require(
        all(isinstance(name, str) for name in system.inputs) and system.k <= limits.ELEMENTS, "its inputs are not names"
    )
    vectors = (
        system.state_periods,
        system.state_centres,
        system.measurement_periods,
        system.input_periods,
        system.example,
    )
    for values, size in zip(vectors, (system.n, system.n, system.m, system.k, system.m + system.k), strict=True):
        _require(
            values == () or (np.shape(values) == (size,) and all(np.isfinite(values))),
            "its angles or its example do not fit",
        )
    places, floors = system.geodetic, system.resolution
    in_range = all(is_integer(i, 0, min(system.n, system.m) - 1) for i in places)
    _require(places == () or (len({*places}) == len(places) == 2 and in_range), "its latitude and longitude do not fit")
    has_floors = np.shape(floors) == (system.m * system.by_likelihood,) and all(0 <= floor < np.inf for floor in floors)
    _require(
        system.scoring in get_args(Scoring) and has_floors and is_integer(system.horizon, 1), "its scoring is not one"
    )
    _check_parameters(Parameters(**saved["noise"]), system)
    if saved.get("second"):
        _check_tensors(Second(**saved["second"])._asdict(), list(Second.shapes(system.n, system.m).values()))
    try:
        fitted = Fitted.from_dict(saved)
    except InputError as error:
        raise ValueError(str(error).removeprefix("the filter is damaged: ")) from None
    _require(is_integer(fitted.memory_size, 0, limits.ELEMENTS), "the memory's size is out of range")
    _require(isinstance(fitted.source, str), "a filter's source is not text")
    return fitted


def _check_parameters(parameters: Parameters, system: System) -> None:
    n, m, count = system.n, system.m, len(system.traced_model.numbers)
    _check_tensors(parameters._asdict(), [(n, n), (m, m), (n, n), (count,)])


def _check_tensors(tensors: dict[str, Any], shapes: list[tuple[int, ...]]) -> None:
    """The fused engine reads them by address."""
    for (name, values), shape in zip(tensors.items(), shapes, strict=True):
        plain = isinstance(values, torch.Tensor) and values.layout == torch.strided and not values.is_meta
        fits = plain and values.shape == shape and values.dtype == torch.float64 and bool(values.isfinite().all())
        _require(fits, f"{name} must be {' by '.join(map(str, shape))} finite float64 numbers")


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)
