"""Edits that use the inputs, or mend the sensor. Most start where the clues point, so a useless column gets none."""

import ast

from baselines.textbook.sources import number
from evolution.clues.motion import Drive
from evolution.proposers.symbolic.cursor import Cursor, Inapplicable, pick
from ke.language.parsing import expression


def scale_noise(cursor: Cursor) -> None:
    """By one input, or each channel by its own."""
    scalings = cursor.problem.clues.scalings
    first = pick(cursor.rng, ((each, 1 / (1 + rank)) for rank, each in enumerate(scalings)))
    chosen = [first] if first.channel is None else [each for each in scalings if each.channel is not None]
    for matrix, i, power, size, centre, channel in chosen:
        name, power = cursor.program.parameters[2 if matrix == "Q" else 3], power if channel is None else power / 2
        if centre is None:  # an integral exponent would not be fitted
            factor = f"(0.01 + (u[{i}] / {number(size)}) ** 2) ** {number(max(min(power, 4.8), -4.8) * 1.003, 4)}"
        else:
            factor = f"np.exp({number(power)} * np.tanh(({_sum([(1, f'u[{i}]'), (-centre, '')])}) / {number(size)}))"
        scaled = f"{name} * {factor}" if channel is None else f"transformed({name}, {factor}, {channel})"
        cursor.reading(name).add(f"{name} = {scaled}")


def remove_error(cursor: Cursor) -> None:
    """Takes an offset, and whatever an input adds, off each channel."""
    errors, cursor = cursor.problem.clues.errors, cursor.after_innovation()
    for channel in dict.fromkeys(error.channel for error in errors):
        terms = [(gain, _input(i)) for own, i, gain in errors if own == channel]
        cursor.add(f"{cursor.innovations()[0]}[{channel}] -= {_sum(terms)}")


def remove_delay(cursor: Cursor) -> None:
    H = cursor.program.parameters[1]
    if not cursor.blocks.has_velocity or H == "h_fun":
        raise Inapplicable
    cursor.reading(H).add(f"{H} = delayed({H}, {number(cursor.problem.clues.delay, 3)}, POS, VEL)")


def drive(cursor: Cursor) -> None:
    """Inputs that give a velocity are fused with the filter's own, and an acceleration is added to it."""
    drives, x, P = cursor.problem.clues.drives, cursor.state, cursor.program.parameters[5]
    chosen = pick(cursor.rng, ((each, each.explained * (1 + 2 * (each.direction == "heading"))) for each in drives))
    if not cursor.blocks.has_velocity or (chosen.gives == "velocity" and cursor.program.bank):
        raise Inapplicable
    cursor = cursor.prediction()
    if isinstance(chosen.direction, int):
        same = {each.direction: each for each in drives if each.gives == chosen.gives}
        own = [f"{x}[VEL][{axis}]" if chosen.gives == "velocity" else "0" for axis in range(cursor.blocks.dimensions)]
        items = [_amount(same[axis]) if axis in same else other for axis, other in enumerate(own)]
        vector = f"np.array([{', '.join(items)}])" if len(items) > 1 else items[0]
    else:
        vector = f"({_amount(chosen)}) * {_direction(cursor, chosen)}"
    name = cursor.program.fresh("odometry" if chosen.gives == "velocity" else "push")
    if chosen.gives == "velocity":
        cursor.add(f"{name} = {vector}")
        cursor.add(f"{x}, {P} = fused({x}, {P}, VEL, {name}, {number(chosen.deviation)})")
    else:
        cursor.add(f"{name} = dt * ({vector})" if cursor.problem.system.timed else f"{name} = {vector}")
        cursor.add(f"{x}[VEL] += {name}")
        cursor.add(f"{x}[POS] += {cursor.zero()} * {name}")  # where in the step it acts


def correct_inputs(cursor: Cursor) -> None:
    """Gives the model's motion inputs with another scale or an offset."""
    program, system, cursor = cursor.program, cursor.problem.system, cursor.prediction()
    statement, (F, *_), x = program.body[cursor.index], program.parameters, cursor.state
    if "motion" not in ast.unparse(statement):
        if program.bank:
            statement.value.keywords = [ast.keyword("push", expression(f"motion({x}, u) - {F} @ {x}"))]  # type: ignore[attr-defined]
        elif ast.unparse(statement) == f"{x} = {F} @ {x}":
            statement.value = expression(f"motion({x}, u)")  # type: ignore[attr-defined]
        else:
            raise Inapplicable
    clues, periods = cursor.problem.clues, system.input_periods or [0.0] * system.k
    # Every step tells a measured correction, whereas a fit would go by the few stretches that decide the RMSE.
    for inputs, scales, value in clues.corrections:
        for i in inputs:
            cursor.add(f"u[{i}] {'*' if scales else '+'}= fixed({number(value, 3)})")
    for i in () if clues.corrections else clues.moving:
        is_offset = periods[i] or cursor.rng.random() < 0.2
        cursor.add(f"u[{i}] += {cursor.zero()}" if is_offset else f"u[{i}] *= {cursor.one()}")


def _direction(cursor: Cursor, drive: Drive) -> str:
    velocity = f"{cursor.state}[VEL]"
    if drive.direction == "sideways":
        return f"sideways({velocity})"
    if drive.direction in ("ahead", "across"):
        vector = velocity if drive.direction == "ahead" else f"sideways({velocity})"
        return f"{vector} / np.sqrt({velocity} @ {velocity} + {number(drive.deviation**2)})"
    name, angle = cursor.program.fresh("heading"), f"u[{drive.angle}]"
    angle = angle if abs(abs(drive.sign) - 1) < 1e-9 else f"np.radians({angle})"
    cursor.add(f"{name} = {_sum([(1 if drive.sign > 0 else -1, angle), (drive.phase, '')])}")
    return f"np.array([np.cos({name}), np.sin({name}){', 0' * (cursor.blocks.dimensions - 2)}])"


def _amount(drive: Drive) -> str:
    return _sum([(gain, _input(i)) for i, gain in drive.gains])


def _input(index: int | None) -> str:
    return "" if index is None else f"u[{index}]"


def _sum(terms: list[tuple[float, str]]) -> str:
    """An int is a sign, and is not written. A float is written to be fitted."""
    texts = [
        f"{'-' if gain < 0 else '+'} {' * '.join(filter(None, [number(abs(gain), 3) * isinstance(gain, float), name]))}"
        for gain, name in terms
    ]
    return " ".join(texts).removeprefix("+ ")
