"""Signals: numbers of at least 1, without units, that tell something about the present step.

A part uses one as `signal ** 0.0`, which fitting turns into a gate, a robust weight or a power law.
"""

from baselines.textbook.sources import number
from evolution.proposers.symbolic.cursor import Cursor, Inapplicable, Vector, pick

Measure = tuple[str, str]  # a name, and an expression that is never negative


def factor(cursor: Cursor) -> str:
    return f"{_signal(cursor)} ** {cursor.zero()}"


def length_factor(cursor: Cursor, vector: Vector) -> str:
    return f"{_defined(cursor, *_length(cursor, vector))} ** {cursor.zero()}"


def _signal(cursor: Cursor) -> str:
    if cursor.signals() and cursor.rng.random() < 0.35:
        return cursor.rng.choice(cursor.signals())
    return _defined(cursor, *pick(cursor.rng, [(_current_measure, 6), (_averaged_measure, 3), (_age, 1)])(cursor))


def _defined(cursor: Cursor, name: str, measure: str) -> str:
    scaled = f"{cursor.between(0.03, 1)} * {measure}"
    name = cursor.program.fresh(name)
    cursor.add(f"{name} = 1 + np.tanh({scaled})" if cursor.rng.random() < 0.1 else f"{name} = 1 + {scaled}")
    return name


def _current_measure(cursor: Cursor) -> Measure:
    measures = [(nis, 3), (_length, 6), (_variance_ratio, 2), (_alignment, 1.5), (_component, 1.5)]
    return pick(cursor.rng, [*measures, (_input, 5 * bool(cursor.problem.clues.scalings))])(cursor)


def _input(cursor: Cursor) -> Measure:
    """The size of an input that the noise is known to vary with."""
    scaling = pick(cursor.rng, ((scaling, 1) for scaling in cursor.problem.clues.scalings))
    return "input_size", f"(u[{scaling.input}] / {number(scaling.size)}) ** 2"


def nis(cursor: Cursor) -> Measure:
    """The NIS: the squared innovation, normalised by a measurement covariance."""
    y = pick(cursor.rng, ((name, 1) for name in cursor.innovations()))
    _, H, _, R, _, P, _ = cursor.program.parameters[:7]
    derived = [name for name in cursor.covariances("m") if name != R]
    S = derived[-1] if derived else R if H == "h_fun" else f"{H} @ {P} @ {H}.T + {R}"
    return "surprise", f"({y} @ np.linalg.solve({S}, {y}))"


def _variance(cursor: Cursor, name: str, axis: str, block: str) -> str:
    return f"np.trace({cursor.part(name, axis, f'{block}, {block}')})"


def _length(cursor: Cursor, vector: Vector | None = None) -> Measure:
    vector = vector or pick(cursor.rng, ((vector, 1) for vector in cursor.vectors()))
    fixed = cursor.program.parameters[2:4]  # Q and R vary less, so they are the preferred scales
    scale = pick(cursor.rng, ((name, 3 if name in fixed else 1) for name in cursor.covariances(vector.axis)))
    return vector.name, f"np.sum({vector.text} ** 2) / {_variance(cursor, scale, vector.axis, vector.block)}"


def _variance_ratio(cursor: Cursor) -> Measure:
    """The ratio of the traces of two covariance blocks, the first from P."""
    variances = [
        _variance(cursor, name, axis, block)
        for axis in "nm"
        for name in cursor.covariances(axis)
        for block in cursor.blocks.spatial[axis]
    ]
    P = cursor.program.parameters[5]
    changing = pick(cursor.rng, ((text, f"({P}" in text) for text in variances))
    return "doubt", f"{changing} / {pick(cursor.rng, ((text, text != changing) for text in variances))}"


def _alignment(cursor: Cursor) -> Measure:
    u = pick(cursor.rng, ((vector.text, 1) for vector in cursor.vectors()))
    v = pick(cursor.rng, ((vector.text, vector.text != u) for vector in cursor.vectors()))
    cosine = f"{u} @ {v} / (np.linalg.norm({u}) * np.linalg.norm({v}) + 1e-12)"
    return "alignment", f"({cosine}) ** 2" if cursor.rng.random() < 0.5 else f"np.exp({cosine})"


def _component(cursor: Cursor) -> Measure:
    """One channel of the innovation, most often one that is no position."""
    y = pick(cursor.rng, ((name, 1) for name in cursor.innovations()))
    i = pick(cursor.rng, ((i, 4 if i in cursor.blocks.others["m"] else 1) for i in range(cursor.problem.system.m)))
    return "channel_miss", f"{y}[{i}] ** 2 / {cursor.measurement_covariance()}[{i}, {i}]"


def running_average(cursor: Cursor, source: Cursor, value: str, count: int, scalar: bool) -> str:
    """Keeps a running average of `value`, updated at `source` and read at `cursor`. Any fitted window is stable."""
    slots = cursor.remember(count, scalar)
    source.add(f"{slots} += ({value} - {slots}) / (1 + {cursor.between(0.5, 8)})")
    return slots


def _averaged_measure(cursor: Cursor) -> Measure:
    source = cursor if cursor.innovations() and cursor.rng.random() < 0.5 else cursor.end()
    name, measure = pick(cursor.rng, [(nis, 3), (_length, 2), (_component, 1.5), (_alignment, 0.5)])(source)
    if name in ("distance", "speed"):  # these change slowly anyway
        raise Inapplicable
    return f"recent_{name}", running_average(cursor, source, measure, 1, scalar=True)


def _age(cursor: Cursor) -> Measure:
    slot = cursor.remember(1, scalar=True)
    cursor.add(f"{slot} += 1")
    return "youth", f"(10 / {slot})"
