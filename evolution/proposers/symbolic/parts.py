"""The general parts that a filter is built from. Each changes one variable, and most start with little or no effect."""

import ast
from collections.abc import Callable

from evolution.proposers.symbolic.cursor import Cursor, Inapplicable, Vector, pick
from evolution.proposers.symbolic.roles import GAIN, Role, is_covariance, is_vector
from evolution.proposers.symbolic.signals import factor, length_factor, nis, running_average
from evolution.syntax.program import reads
from ke.language.parsing import expression

Part = Callable[[Cursor, str], None]


def parts_for(role: Role) -> list[tuple[Part, float]]:
    if is_covariance(role):
        return [(stretch_covariance, 5), (scale, 2), (scale_block, 2), (widen, 1.5)]
    if role == Role("n", 1):
        return [(correct, 6), (fade, 0.3), (rescale_component, 0.5), (pull, 0.7)]
    if is_vector(role):
        return [(correct, 2), (scale, 1), (soften, 1)]
    return [(scale, 1), (scale_rows, 1)] if role == GAIN else []


def _maybe_varying(cursor: Cursor, constant: str, chance: float) -> str:
    return f"{constant} * {factor(cursor)}" if cursor.rng.random() < chance else constant


def _direction(cursor: Cursor, axis: str) -> Vector:
    """Picks a direction, favouring the velocity for process noise and the line of sight for measurement noise."""
    likely = "speed" if axis == "n" else "distance"
    return pick(cursor.rng, ((vector, 5 if vector.name == likely else 1) for vector in cursor.vectors()))


def scale(cursor: Cursor, name: str) -> None:
    cursor.add(f"{name} = {name} * {cursor.one()} * {factor(cursor)}")


def stretch_covariance(cursor: Cursor, name: str) -> None:
    """Scales a covariance by one factor along a vector and by another across it."""
    axis = cursor.roles[name].axes[0]
    blocks, direction = cursor.blocks.spatial[axis], _direction(cursor, axis)
    blocks = [cursor.rng.choice(blocks)] if blocks and cursor.rng.random() < 0.2 else blocks
    along, across = _maybe_varying(cursor, cursor.one(), 0.25), cursor.one()
    # An error in the vector's angle moves its tip in proportion to its length.
    is_angular = cursor.rng.random() < (0.7 if direction.name == "distance" else 0.15)
    across = f"{across} * {length_factor(cursor, direction)}" if is_angular else _maybe_varying(cursor, across, 0.25)
    stretched(cursor, name, direction, along, across, blocks)


def stretched(cursor: Cursor, name: str, direction: Vector, along: str, across: str, blocks: list[str]) -> None:
    if not blocks or cursor.blocks.dimensions == 1:
        raise Inapplicable
    cursor.add(f"{name} = transformed({name}, stretch({direction.text}, {along}, {across}), {', '.join(blocks)})")


def scale_block(cursor: Cursor, name: str) -> None:
    axis = cursor.roles[name].axes[0]
    size = cursor.problem.system.n if axis == "n" else cursor.problem.system.m
    blocks = [(block, 3.0) for block in cursor.blocks.spatial[axis] if cursor.part(name, axis, block) != name]
    block = pick(cursor.rng, blocks + [(str(i), 3 if i in cursor.blocks.others[axis] else 0.3) for i in range(size)])
    identity = "" if block.isdigit() else f" * np.eye({cursor.blocks.dimensions})"
    cursor.add(f"{name} = transformed({name}, {cursor.one()} * {factor(cursor)}{identity}, {block})")


def widen(cursor: Cursor, name: str) -> None:
    """Inflates a covariance along the latest innovation or state correction."""
    errors = cursor.corrections() if cursor.roles[name].axes == "nn" else cursor.innovations()
    error = pick(cursor.rng, ((error, 1) for error in errors))
    cursor.add(f"{name} = {name} + {cursor.between(0.01, 0.05)} * np.outer({error}, {error})")


def correct(cursor: Cursor, name: str) -> None:
    """Moves a block of a vector by another vector, or by its running average."""
    axis = cursor.roles[name].axes
    block = pick(cursor.rng, ((block, 1 + order) for order, block in enumerate(cursor.blocks.spatial[axis])))
    if cursor.rng.random() < 0.35:
        source = cursor if cursor.corrections() else cursor.end()
        averaged = pick(cursor.rng, ((v, v.is_noise and v.name != "drift") for v in source.vectors()))
        push = running_average(cursor, source, averaged.text, cursor.blocks.dimensions, scalar=False)
    else:
        push = pick(
            cursor.rng, ((v.text, 0.05 if v.name == "distance" else 1 + (v.name == "drift")) for v in cursor.vectors())
        )
    direction = _direction(cursor, cursor.rng.choice([axis, axis, "n", "m"])).text
    if direction != push and cursor.blocks.dimensions > 1 and cursor.rng.random() < 0.6:
        cursor.add(
            f"{cursor.part(name, axis, block)} += stretch({direction}, {cursor.zero()}, {cursor.zero()}) @ {push}"
        )
    elif cursor.rng.random() < 0.5:  # two terms, so that it can change its sign with the signal
        cursor.add(f"{cursor.part(name, axis, block)} += 0.1 * ({cursor.one()} * {factor(cursor)} - 1) * {push}")
    else:
        cursor.add(f"{cursor.part(name, axis, block)} += {cursor.zero()} * {push}")


def distrust(cursor: Cursor, name: str) -> None:
    """Inflates R with the innovation: gently, as a Student-t update does, or by a gate that opens again in time.

    It starts switched on, as outliers hide its slope. Against R alone, a long burst stays as suspect as it began.
    """
    y = pick(cursor.rng, ((name, 1) for name in cursor.innovations()))
    miss = f"({y} @ np.linalg.solve({name}, {y}))" if cursor.rng.random() < 0.7 else nis(cursor)[1]
    signal = cursor.program.fresh("surprise")
    if cursor.rng.random() < 0.5:
        cursor.add(f"{signal} = 1 + {cursor.between(0.03, 1)} * {miss}")
        cursor.add(f"{name} = {name} * {signal} ** {cursor.rng.choice([0.9, 1.1, 1.5, 2.1])}")
    else:
        run = cursor.remember(1, scalar=True)  # how many measurements in a row were far off
        cursor.add(f"{run} = ({run} + 1) * np.tanh({cursor.between(0.002, 0.05)} * {miss}) ** 4")
        patience = f"(1 + ({run} / {cursor.between(8, 40)}) ** 4)"
        cursor.add(f"{signal} = 1 + {cursor.between(1000, 30000)} * np.tanh({run}) / {patience}")
        cursor.add(f"{name} = {name} * {signal}")


def fade(cursor: Cursor, name: str) -> None:
    block = pick(cursor.rng, ((block, 1) for block in cursor.blocks.spatial["n"][1:]))
    cursor.add(f"{name}[{block}] *= {1 - float(cursor.between(0.01, 0.1)):.2g}")


def rescale_component(cursor: Cursor, name: str) -> None:
    i = cursor.rng.randrange(cursor.problem.system.n)
    if i in cursor.problem.system.floating:
        raise Inapplicable
    cursor.add(f"{name}[{i}] *= {_maybe_varying(cursor, cursor.one(), 0.5)}")


def pull(cursor: Cursor, name: str) -> None:
    """Shrinks the state towards the origin in proportion to P, as a prior on the state would."""
    _, _, _, R, _, P, _ = cursor.program.parameters[:7]
    blocks = cursor.blocks.spatial["n"][bool(cursor.problem.system.floating) :]  # the first is the position
    block = pick(cursor.rng, ((block, 1 + order) for order, block in enumerate(blocks)))
    cursor.add(f"{name} += {cursor.zero()} * {P}[:, {block}] @ {name}[{block}] / np.trace({R})")


def soften(cursor: Cursor, name: str) -> None:
    """Applies a robust weight to each channel of a measurement-sized vector separately."""
    deviations = f"{name} ** 2 / np.diag({cursor.measurement_covariance()})"
    cursor.add(f"{name} = {name} * (1 + {cursor.between(0.05, 1)} * {deviations}) ** {cursor.zero()}")


def scale_rows(cursor: Cursor, name: str) -> None:
    block = pick(cursor.rng, ((block, 1) for block in cursor.blocks.spatial["n"]))
    cursor.add(f"{name}[{block}] *= {_maybe_varying(cursor, cursor.one(), 0.7)}")


def vary_constant(cursor: Cursor) -> None:
    """Lets a constant of the statement at the cursor depend on a signal."""
    statement = cursor.program.body[cursor.index]
    if "fixed" in reads(statement):
        raise Inapplicable
    places = [
        (parent, child)
        for parent in ast.walk(statement)
        for child in ast.iter_child_nodes(parent)
        if _is_coefficient(child, parent)
    ]
    parent, child = pick(cursor.rng, ((place, 1) for place in places))
    varying = ast.BinOp(child, ast.Mult(), expression(factor(cursor)))  # type: ignore[arg-type]
    for field, value in ast.iter_fields(parent):
        if value is child:
            setattr(parent, field, varying)
        elif isinstance(value, list):
            value[:] = [varying if item is child else item for item in value]


def _is_coefficient(node: ast.AST, parent: ast.AST) -> bool:
    number = node.operand if isinstance(node, ast.UnaryOp) else node
    if not (isinstance(number, ast.Constant) and isinstance(number.value, float) and number.value > 1e-9):
        return False
    return isinstance(parent, (ast.Call, ast.keyword)) or (
        isinstance(parent, ast.BinOp) and not isinstance(parent.op, ast.Pow)
    )
