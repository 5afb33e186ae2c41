"""Parts from tracking practice, each at its usual place. Random edits can build them too, but seldom do."""

from collections.abc import Callable
from typing import NamedTuple

from evolution.proposers.symbolic.cursor import Cursor, Inapplicable, Vector, pick
from evolution.proposers.symbolic.parts import distrust, fade, pull, stretched
from evolution.proposers.symbolic.signals import length_factor, running_average


class Recipe(NamedTuple):
    add: Callable[[Cursor, str], None]
    variable: int  # its place among the step's parameters
    before: int  # it goes before the first statement that reads this parameter
    mark: str  # a pattern for a source that has it already
    weight: float


def _vector(cursor: Cursor, name: str) -> Vector:
    if cursor.blocks.dimensions == 1:
        raise Inapplicable
    return pick(cursor.rng, ((vector, vector.name == name) for vector in cursor.vectors()))


def _polar_noise(cursor: Cursor, name: str) -> None:
    """A sensor at the origin errs in range by one amount, and across it by an angle."""
    sight = _vector(cursor, "distance")
    along = f"{cursor.one()} * {length_factor(cursor, sight)}" if cursor.rng.random() < 0.3 else cursor.one()
    stretched(
        cursor, name, sight, along, f"{cursor.one()} * {length_factor(cursor, sight)}", cursor.blocks.spatial["m"]
    )


def _polar_start(cursor: Cursor, name: str) -> None:
    """A track starts from one measurement, so its first covariance has that sensor's shape too."""
    sight, started = _vector(cursor, "distance"), cursor.remember(1, scalar=True)
    shape = f"stretch({sight.text}, {cursor.one()}, {cursor.one()} * {length_factor(cursor, sight)})"
    position = cursor.blocks.spatial["n"][0]
    cursor.add(f"if {started} == 0:\n    {name} = transformed({name}, {shape}, {position})\n    {started} = 1")


def _manoeuvre_noise(cursor: Cursor, name: str) -> None:
    """A target speeds up by one amount, and turns by another."""
    stretched(cursor, name, _vector(cursor, "speed"), cursor.one(), cursor.one(), cursor.blocks.spatial["n"])


def _lasting_manoeuvre(cursor: Cursor, name: str) -> None:
    """A manoeuvre goes on for a while, so the recent corrections of the velocity tell the next."""
    speed, end = _vector(cursor, "speed"), cursor.end()
    recent = running_average(cursor, end, _vector(end, "jolt").text, cursor.blocks.dimensions, scalar=False)
    cursor.add(f"{name}[{speed.block}] += stretch({speed.text}, {cursor.zero()}, {cursor.zero()}) @ {recent}")


_F, _Q, _R, _X, _P = 0, 2, 3, 4, 5
RECIPES = [
    Recipe(distrust, _R, _R, r"R \* surprise", 2.5),
    Recipe(_polar_noise, _R, _R, r"R, stretch\([xz](\[(POS|SEEN)\])?,", 3),
    Recipe(_polar_start, _P, _P, r"\] == 0:", 2),
    Recipe(_manoeuvre_noise, _Q, _Q, r"Q, stretch\(x\[VEL\]", 2),
    Recipe(_lasting_manoeuvre, _X, _F, r"@ memory", 1.5),
    Recipe(pull, _X, _R, r"P\[:, VEL\]", 1),
    Recipe(fade, _X, _F, r"x\[VEL\] \*=", 0.7),
]
