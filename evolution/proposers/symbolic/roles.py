"""Infers the role of each variable of a step from its axes and units, whatever it is called."""

import ast
from typing import NamedTuple

from evolution.syntax.program import Program, is_signal, reads, target_of
from ke.language.size_checks import callee


class Role(NamedTuple):
    axes: str  # "n" is the state's axis and "m" the measurement's
    power: int  # of the data's unit: 1 for a vector, 2 for a covariance


NUMBER, GAIN = Role("", 0), Role("nm", 0)
SIGNAL = Role("signal", 0)  # a number of at least 1, made by this proposer
_ARGUMENTS = Role("nn", 0), Role("mn", 0), Role("nn", 2), Role("mm", 2), Role("n", 1), Role("nn", 2), Role("m", 1)
_RESULTS = {"h_fun": Role("mn", 0), "jacobian": Role("mn", 0), "sensor": Role("m", 1), "motion": Role("n", 1)}


def is_vector(role: Role) -> bool:
    return role in (Role("n", 1), Role("m", 1))


def is_covariance(role: Role) -> bool:
    return role in (Role("nn", 2), Role("mm", 2))


def roles_before(program: Program, index: int) -> dict[str, Role]:
    return roles_along(program, index)[-1]


def roles_along(program: Program, end: int) -> list[dict[str, Role]]:
    """The roles before each statement, up to and including statement `end`."""
    along = [{name: role for name, role in zip(program.parameters, _ARGUMENTS, strict=False) if name != "h_fun"}]
    for statement in program.body[:end]:
        roles, target = dict(along[-1]), target_of(statement)
        if target and isinstance(statement, (ast.Assign, ast.AnnAssign)) and statement.value:
            if not (target in roles and target in reads(statement)):
                role = SIGNAL if is_signal(statement) else _role(statement.value, roles)
                roles.pop(target, None)
                roles |= {target: role} if role else {}
        along.append(roles)
    return along


def _role(node: ast.expr, roles: dict[str, Role]) -> Role | None:
    if isinstance(node, ast.Name):
        return NUMBER if roles.get(node.id) == SIGNAL else roles.get(node.id)
    if isinstance(node, ast.UnaryOp):
        return _role(node.operand, roles)
    if isinstance(node, ast.Attribute) and node.attr == "T":
        role = _role(node.value, roles)
        return role and Role(role.axes[::-1], role.power)
    if isinstance(node, ast.Call):
        return _call_role(node, roles)
    if not isinstance(node, ast.BinOp):
        return None
    left, right = _role(node.left, roles), _role(node.right, roles)
    if isinstance(node.op, ast.MatMult):
        if left is None and right and isinstance(node.left, ast.BinOp):  # such as (I - K H) @ P
            return right
        return _product(left, right)
    if isinstance(node.op, ast.Pow):
        return None
    # In a sum the sides are alike, and a factor is taken to be a weight without units.
    known = [role for role in (left, right if not isinstance(node.op, ast.Div) else None) if role]
    return max(known, key=lambda role: (len(role.axes), role.power), default=None)


def _call_role(node: ast.Call, roles: dict[str, Role]) -> Role | None:
    name = callee(node)
    owner = _role(node.func.value, roles) if isinstance(node.func, ast.Attribute) else None
    first, second, *_ = [*[owner] * bool(owner), *(_role(argument, roles) for argument in node.args), None, None]
    if name in _RESULTS:
        return _RESULTS[name]
    if name in ("inv", "pinv", "solve"):
        inverse = first and Role(first.axes[::-1], -first.power)
        return _product(inverse, second) if name == "solve" else inverse
    if name in ("dot", "matmul"):
        return _product(first, second)
    return first if name in ("copy", "clip", "array", "asarray", "astype", "transformed") else None


def _product(left: Role | None, right: Role | None) -> Role | None:
    if not (left and right and left.axes and right.axes):
        return None
    return Role(left.axes[:-1] + right.axes[1:], left.power + right.power)
