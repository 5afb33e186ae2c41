"""Edits of structure: a bank of modes, and states beyond x."""

import ast
import copy
import re

from baselines.textbook.sources import number, speed_line
from evolution.proposers.symbolic.cursor import Cursor, Inapplicable, pick
from evolution.proposers.symbolic.roles import GAIN, Role, roles_along
from evolution.syntax.program import Program, floats, is_signal, reads, target_of

_MOST_MODES, _MOST_STATES = 6, 2  # statements of each. Time grows with the modes, and with the cube of the states


def add_mode(cursor: Cursor) -> None:
    rng, blocks = cursor.rng, cursor.blocks
    F, _, Q, *_ = cursor.program.parameters
    cursor = _in_bank(cursor, "Mode", _MOST_MODES)
    kinds = [("calm", 1), ("wild", 1.5), ("burst", 1)]
    kinds += [("speeding", 1.5), ("stopping", 0.5)] * blocks.has_velocity
    kinds += [("turning", 2), ("stretched", 1)] * (blocks.has_velocity and blocks.dimensions > 1)
    kind, rare = pick(rng, kinds), cursor.between(0.02, 0.3)
    habits, each = f"lasts={cursor.between(3, 20)}, odds={rare}, first={rare}", ""
    if kind in ("calm", "wild"):
        mode = f"{F}, {cursor.between(*((0.002, 0.1) if kind == 'calm' else (3, 30)))} * {Q}"
    elif kind == "burst":
        mode, habits = f"{F}, 1.0 * {Q}", f"{habits}, noise={cursor.between(10, 3000)}"
    elif kind == "stopping":
        mode = f"speeding({F}, -{cursor.between(0.1, 1)}, VEL), {cursor.between(0.01, 0.3)} * {Q}"
    elif kind == "stretched":
        along, across = rng.sample([cursor.between(0.5, 2), "0.1"], 2)
        name, spatial = cursor.program.fresh("shaped"), ", ".join(blocks.spatial["n"])
        cursor.add(f"{name} = transformed({Q}, stretch({cursor.state}[VEL], {along}, {across}), {spatial})")
        mode = f"{F}, {name}"
    else:
        sign = "side * " if kind == "turning" else rng.choice(["", "-"])
        mode = f"{kind}({F}, {sign}{_rate(cursor)}, VEL), {cursor.between(0.03, 0.5)} * {Q}"
        each = " for side in (1, -1)" * (kind == "turning")
    cursor.add(f"parts += [Mode({mode}, {habits}){each}]")


def split_mode(cursor: Cursor) -> None:
    """One constant of a mode, such as its noise or its turn, goes up in it and down in a copy."""
    modes = _statements(cursor.program, "Mode")
    original = pick(cursor.rng, ((statement, len(modes) < _MOST_MODES) for statement in modes))
    twin = ast.AugAssign(ast.Name("parts", ast.Store()), ast.Add(), copy.deepcopy(original.value))  # type: ignore[attr-defined]
    calls = [next(node for node in ast.walk(each) if _calls(node, "Mode")) for each in (original, twin)]
    pairs = zip(*([n for argument in call.args for n in floats(argument)] for call in calls), strict=True)  # type: ignore[attr-defined]
    up, down = pick(cursor.rng, ((pair, pair[0].value > 0) for pair in pairs))
    factor = cursor.rng.uniform(1.3, 3)
    up.value, down.value = float(number(up.value * factor, 3)), float(number(down.value / factor, 3))
    cursor.program.body.insert(cursor.program.body.index(original) + 1, twin)


def drop_mode(cursor: Cursor) -> None:
    later = _statements(cursor.program, "Mode")[1:]
    cursor.program.body.remove(pick(cursor.rng, ((statement, 1) for statement in later)))


def add_state(cursor: Cursor) -> None:
    blocks, x = cursor.blocks, cursor.state
    F, _, Q, R, _, _, z = cursor.program.parameters[:7]
    cursor = _in_bank(cursor, "State", _MOST_STATES)
    plane = blocks.has_velocity and blocks.dimensions > 1
    kinds = [("bias", 1), ("acceleration", blocks.has_velocity), ("turn_rate", 1.5 * plane), ("thrust", plane)]
    kind = pick(cursor.rng, ((kind, weight) for kind, weight in kinds if kind not in cursor.program.names()))
    size, lasts = cursor.between(0.03, 0.5), cursor.between(2, 20)
    if kind == "bias":
        state = f"{size} * {R}, lasts={cursor.between(10, 200)}, shifts=np.eye(len({z}))"
    elif kind == "acceleration":
        state = f"{size} * {Q}[VEL, VEL], lasts={lasts}, moves={F}[:, VEL]"
    else:
        direction = f"sideways({x}[VEL])" if kind == "turn_rate" else f"{x}[VEL]"
        variance = number(float(size) * cursor.problem.kick**2)
        state = f"{variance}, lasts={lasts}, moves={F}[:, VEL] @ {direction} / {_speed(cursor)}"
    cursor.add(f"{kind} = State({state})")
    cursor.add(f"parts += [{kind}]")


def _rate(cursor: Cursor) -> str:
    """By a usual acceleration, or else a fixed share of the velocity in each step."""
    if cursor.rng.random() < 0.25:
        return cursor.between(0.02, 0.3)
    return f"{number(cursor.problem.kick * 2 ** cursor.rng.uniform(-1.5, 1.5))} / {_speed(cursor)}"


def _speed(cursor: Cursor) -> str:
    earlier = cursor.program.body[: cursor.index]
    if known := [
        statement for statement in earlier if re.match(r"\w+ = np.sqrt\(\w+\[VEL\] @", ast.unparse(statement))
    ]:
        return target_of(known[-1]) or ""
    name, P = cursor.program.fresh("speed"), cursor.program.parameters[5]
    line = speed_line(cursor.problem.kick).replace("x[", f"{cursor.state}[").replace("P[", f"{P}[")
    cursor.add(line.replace("speed", name, 1))
    return name


def _calls(node: ast.AST, name: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == name


def _statements(program: Program, helper: str) -> list[ast.stmt]:
    found = [statement for statement in program.body if any(_calls(node, helper) for node in ast.walk(statement))]
    return [statement for statement in found if helper != "Mode" or target_of(statement) == "parts"]


def _in_bank(cursor: Cursor, helper: str, most: int) -> Cursor:
    """A cursor at the end of the bank's parts. A Kalman step becomes a bank of one mode first."""
    program = cursor.program
    if not program.bank:
        _make_bank(cursor)
    modes = _statements(program, "Mode")
    if not modes or len(_statements(program, helper)) >= most or "parts" not in reads(program.bank):  # type: ignore[arg-type]
        raise Inapplicable
    first = next(node for node in ast.walk(modes[0]) if _calls(node, "Mode"))
    if helper == "Mode" and len(first.args) == 2 and not first.keywords:  # type: ignore[attr-defined]
        first.keywords = [ast.keyword("lasts", ast.Constant(30.0))]  # type: ignore[attr-defined]
    return cursor.before(lambda statement: program.bank is getattr(statement, "value", None))


def _make_bank(cursor: Cursor) -> None:
    """The bank does all of the step's algebra, so what else acts on P or on the gain is lost."""
    program = cursor.program
    F, H, Q, R, x, P, _ = program.parameters[:7]
    if (
        not cursor.problem.memory_size
        or H == "h_fun"
        or program.names() & {"parts", "bank"}
        or "odometry" in program.names()
    ):
        raise Inapplicable
    prediction, roles = program.body[cursor.prediction().index], roles_along(program, len(program.body) - 1)[-1]
    gains = {name for name, role in roles.items() if role == GAIN}
    update = program.body[cursor.before(lambda each: target_of(each) == x and bool(reads(each) & gains)).index]
    y = next((name for name in sorted(reads(update)) if roles.get(name) == Role("m", 1)), None)
    if y is None or target_of(prediction) != x:
        raise Inapplicable
    moved = ast.unparse(prediction.value)  # type: ignore[attr-defined]
    push = f", push={moved} - {F} @ {x}" * (moved != f"{F} @ {x}")
    for statement, call in (prediction, f"predict({x}{push})"), (update, f"update({x}, {y}, {H}, {R}, seen)"):
        program.replace(statement, [f"{x}, {P} = bank.{call}"])
    lost, kept = {*gains}, []
    for statement in program.body[:-1]:
        target = target_of(statement)
        if target == P or target in gains or reads(statement) & lost:
            lost |= {target} - {*roles_along(program, 0)[0], y, program.memory, None}  # type: ignore[arg-type]
        else:
            kept.append(statement)
    # The modes are made first, and so must be whatever shapes their F and Q, or a track's first P.
    wanted, early = {F, Q}, list[ast.stmt]()
    for statement in reversed(kept):
        if target_of(statement) in wanted or (isinstance(statement, ast.If) and P in reads(statement)):
            early.insert(0, statement)
            wanted |= reads(statement) & {target_of(each) for each in kept if is_signal(each)}
    if any(reads(statement) & {*map(target_of, kept)} - {*wanted, *program.parameters} for statement in early):
        raise Inapplicable
    program.body[:-1] = early + [statement for statement in kept if statement not in early]
    program.set_memory(True)
    program.insert(len(early), [f"parts = [Mode({F}, 1.0 * {Q})]", f"bank = Bank({P}, {program.memory}[0:], parts)"])
