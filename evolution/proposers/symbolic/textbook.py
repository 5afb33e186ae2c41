"""Parts from tracking practice, each at its usual place. Random edits can build some of them too, but seldom do."""

import re
from collections.abc import Callable
from typing import NamedTuple

from baselines.textbook.sources import number
from evolution.proposers.base import Problem
from evolution.proposers.symbolic import inputs, modes
from evolution.proposers.symbolic.cursor import Cursor, Inapplicable, Vector, pick
from evolution.proposers.symbolic.parts import distrust, fade, pull, stretched
from evolution.proposers.symbolic.signals import length_factor, nis, running_average
from ke.filters.model import MEASURED

_Q, _R, _P = 2, 3, 5  # their places among the parameters


def _vector(cursor: Cursor, name: str) -> Vector:
    if cursor.blocks.dimensions == 1:
        raise Inapplicable
    return pick(cursor.rng, ((vector, vector.name == name) for vector in cursor.vectors()))


def _seen_block(cursor: Cursor) -> str:
    """The channels that read the position, if a slice can name them."""
    if not cursor.blocks.spatial["m"]:
        raise Inapplicable
    return cursor.blocks.spatial["m"][0]


def _at(cursor: Cursor, parameter: int) -> tuple[Cursor, str]:
    """Just before that parameter is first used, and its name."""
    name = cursor.program.parameters[parameter]
    return cursor.reading(name), name


def _polar_noise(cursor: Cursor) -> None:
    """A sensor at the origin errs in range by one amount, and across it by an angle."""
    cursor, R = _at(cursor, _R)
    sight, deviations = _vector(cursor, "distance"), cursor.problem.clues.polar
    if deviations and cursor.rng.random() < 0.8:
        while cursor.index and re.match(rf"{R} = ", cursor.program.line(cursor.index - 1)):  # it would undo those
            cursor = cursor.at(cursor.index - 1)
        block = _seen_block(cursor)
        return cursor.add(f"{R} = polar({R}, {block}, {sight.text}, {', '.join(map(number, deviations))})")
    along = f"{cursor.one()} * {length_factor(cursor, sight)}" if cursor.rng.random() < 0.3 else cursor.one()
    stretched(cursor, R, sight, along, f"{cursor.one()} * {length_factor(cursor, sight)}", cursor.blocks.spatial["m"])


def _first_step(cursor: Cursor, with_priors: bool = False) -> None:
    """A track starts from one measurement, so its first covariance has that sensor's shape. A prior may add to it."""
    (cursor, P), x, clues, lines = _at(cursor, _P), cursor.state, cursor.problem.clues, []
    if clues.polar and with_priors and cursor.rng.random() < 0.5:
        lines.append(f"{P} = polar({P}, POS, {x}[POS], {', '.join(map(number, clues.polar))})")
    elif clues.polar or not with_priors:
        sight = _vector(cursor, "distance")
        shape = f"stretch({sight.text}, {cursor.one()}, {cursor.one()} * {length_factor(cursor, sight)})"
        lines.append(f"{P} = transformed({P}, {shape}, {cursor.blocks.spatial['n'][0]})")
    for i, mean, deviation in clues.priors if with_priors else ():
        centre = number(mean) if abs(mean) > deviation / 5 else 0
        lines.append(f"{x}, {P} = fused({x}, {P}, slice({i}, {i + 1}), {centre}, {number(deviation)})")
    started = cursor.remember(1, scalar=True)
    cursor.add("\n    ".join([f"if {started} == 0:", *lines, f"{started} = 1"]))


def _true_range(cursor: Cursor) -> None:
    """An error in angle bends the measurement towards the sensor, unless the range is read by itself."""
    cursor, z = cursor.after_innovation(), cursor.measurement
    block, sight = _seen_block(cursor), cursor.program.fresh("sight")
    y, z = cursor.part(cursor.innovations()[0], "m", block), cursor.part(z, "m", block)
    cursor.add(f"{sight} = {cursor.state}[POS] / (np.linalg.norm({cursor.state}[POS]) + 1e-12)")
    cursor.add(f"{y} += 0.9 * (np.linalg.norm({z}) - {sight} @ {z}) * {sight}")


def _relinearize(cursor: Cursor) -> None:
    """Takes the sensor's Jacobian at x, or part of the way to the updated state as an iterated EKF does."""
    cursor, (_, H, _, R, x, P, z) = cursor.after_innovation(), cursor.program.parameters[:7]
    y, near = cursor.innovations()[0], cursor.program.fresh("near")
    if cursor.program.line(cursor.index - 1) != f"{y} = {z} - {H} @ {x}":
        raise Inapplicable
    del cursor.program.body[cursor.index - 1]
    cursor, miss = cursor.at(cursor.index - 1), f"{z} - sensor({x})"
    if cursor.rng.random() < 0.3:
        cursor.add(f"{H} = jacobian(sensor, {x})")
        return cursor.add(f"{y} = {miss}")
    step = f"{P} @ {H}.T @ np.linalg.solve({H} @ {P} @ {H}.T + {R}, {miss})"
    cursor.add(f"{near} = {x} + {cursor.between(0.2, 0.7)} * {step}")
    cursor.add(f"{H} = jacobian(sensor, {near})")
    cursor.add(f"{y} = {z} - sensor({near}) - {H} @ ({x} - {near})")


def _manoeuvre_noise(cursor: Cursor) -> None:
    """A target speeds up by one amount, and turns by another."""
    cursor, Q = _at(cursor, _Q)
    stretched(cursor, Q, _vector(cursor, "speed"), cursor.one(), cursor.one(), cursor.blocks.spatial["n"])


def _lasting_manoeuvre(cursor: Cursor) -> None:
    """A manoeuvre goes on for a while, so the recent corrections of the velocity tell the next."""
    cursor = cursor.prediction()
    speed, end = _vector(cursor, "speed"), cursor.end()
    recent = running_average(cursor, end, _vector(end, "jolt").text, cursor.blocks.dimensions, scalar=False)
    cursor.add(f"{cursor.state}[{speed.block}] += stretch({speed.text}, {cursor.zero()}, {cursor.zero()}) @ {recent}")


def _reset(cursor: Cursor) -> None:
    """After several far-off measurements in a row it is the filter that is wrong, so P opens up to them."""
    (cursor, _), (_, H, _, _, _, P, _) = _at(cursor, _R), cursor.program.parameters[:7]
    if cursor.program.bank or H == "h_fun":
        raise Inapplicable
    miss, run = nis(cursor)[1], cursor.remember(1, scalar=True)
    y, lost = cursor.innovations()[0], cursor.program.fresh("lost")
    cursor.add(f"{run} = ({run} + 1) * np.tanh({cursor.between(0.02, 0.2)} * {miss}) ** 4")
    cursor.add(f"{lost} = np.tanh({run} / {cursor.between(3, 30)}) ** 4 * {H}.T @ {y}")
    cursor.add(f"{P} = {P} + {cursor.between(0.1, 1)} * np.outer({lost}, {lost})")


def _dead_zone(cursor: Cursor) -> None:
    """A small innovation may be mere rounding of the measurement, so it counts less than a large one."""
    cursor, _ = _at(cursor, _R)
    y, miss = pick(cursor.rng, ((name, 1) for name in cursor.innovations())), nis(cursor)[1]
    step = cursor.problem.clues.rounding
    size = f"({y} / {number(step)}) ** 2" if step else f"{cursor.between(0.1, 1)} * {miss}"
    cursor.add(f"{y} = {y} * (1.05 - 0.5 / (1 + {size}))")


def _coast(cursor: Cursor) -> None:
    """A velocity is soon out of date in an outage."""
    if not cursor.blocks.has_velocity:
        raise Inapplicable
    cursor.prediction().add(
        f"if not seen.any():\n    {cursor.state}[VEL] *= {1 - float(cursor.between(0.02, 0.3)):.2g}"
    )


def _has_curved_sensor(problem: Problem) -> bool:
    model = problem.system.traced_model
    return MEASURED in model.graphs and (MEASURED not in model.linear or "z" in model.graphs[MEASURED].inputs)


class Recipe(NamedTuple):
    add: Callable[[Cursor], None]
    weight: Callable[[Problem], float]  # high where the clues call for it, and zero where it has no use
    mark: str = ""  # a pattern for a source that has it already
    again: float = 0.1  # what then remains of the weight

    def chance(self, problem: Problem, source: str) -> float:
        return self.weight(problem) * (self.again if self.mark and re.search(self.mark, source) else 1)


RECIPES = {
    "distrust": Recipe(lambda c: distrust(*_at(c, _R)), lambda _: 1, r"R \* surprise"),
    "reset": Recipe(_reset, lambda _: 0.3, r"\blost = ", 0),
    "dead zone": Recipe(_dead_zone, lambda p: 6 if p.clues.rounding else 0.7, r"y = y \* \([\d.]+ - ", 0),
    "coast": Recipe(_coast, lambda p: 1.5 * p.gaps, r"not seen", 0),
    "fade": Recipe(lambda c: fade(c.prediction(), c.state), lambda _: 0.3, r"x\[VEL\] \*=|speeding\(F, -"),
    "pull": Recipe(lambda c: pull(_at(c, _R)[0], c.state), lambda _: 0.4, r"P\[:, VEL\]"),
    "manoeuvre noise": Recipe(_manoeuvre_noise, lambda _: 0.8, r"Q = transformed\(Q, stretch\(x\[VEL\]"),
    "lasting manoeuvre": Recipe(_lasting_manoeuvre, lambda _: 0.6, r"@ memory"),
    "polar noise": Recipe(
        _polar_noise, lambda p: 8 if p.clues.polar else 0.5, r"polar\(|R, stretch\([xz](\[(POS|SEEN)\])?,", 0.02
    ),
    "polar start": Recipe(_first_step, lambda p: 0.7 if p.clues.polar else 0.1, r"\] == 0:"),
    "prior": Recipe(lambda c: _first_step(c, True), lambda p: 4 * bool(p.clues.priors), r"fused\(.*slice\(", 0),
    "true range": Recipe(_true_range, lambda p: 0.7 * bool(p.clues.polar), r"\bsight = ", 0),
    "relinearize": Recipe(_relinearize, lambda p: 1.5 * _has_curved_sensor(p), r"jacobian\(", 0),
    "add mode": Recipe(modes.add_mode, lambda _: 1.5),
    "split mode": Recipe(modes.split_mode, lambda _: 0.4),
    "drop mode": Recipe(modes.drop_mode, lambda _: 0.6),
    "add state": Recipe(modes.add_state, lambda _: 0.8),
    "offset": Recipe(inputs.remove_error, lambda p: 6 * bool(p.clues.errors), r"\w\[\d+\] -= ", 0),
    "delay": Recipe(inputs.remove_delay, lambda p: 6 * bool(p.clues.delay), r"delayed\(", 0),
    "noise by input": Recipe(inputs.scale_noise, lambda p: 5 * bool(p.clues.scalings), r"[QR]( \*|,) .*u\[", 0.25),
    "drive": Recipe(inputs.drive, lambda p: 8 * bool(p.clues.drives), r"(odometry|push) = "),
    "correct inputs": Recipe(inputs.correct_inputs, lambda p: 6 * bool(p.clues.moving), r"u\[\d+\] [*+]= ", 0),
}
