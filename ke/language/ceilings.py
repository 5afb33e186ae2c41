"""How large a filter's constants may grow while they are fitted. Beyond that, something in it grows without bound."""

import ast
import math
from collections.abc import Iterator, Sequence
from typing import Any

_EXPONENT = 5.0


def ceilings(tree: ast.AST, numbers: Sequence[Any]) -> list[float]:
    """For each number, a bound on its size. One that is written beyond its bound has none."""
    powers = [node for node in ast.walk(tree) if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)]
    bounds = {id(getattr(power.right, "operand", power.right)): _EXPONENT for power in powers}
    bounds |= dict.fromkeys(map(id, _fractions(tree)), 1.0)
    found = [bounds.get(id(number), math.inf) for number in numbers]
    return [bound if number.value < bound else math.inf for number, bound in zip(numbers, found, strict=True)]


def _fractions(tree: ast.AST) -> list[ast.AST]:
    """Rates, as in `1 - rate`, and decays, which multiply the state or the memory before it is stored again."""
    factors: list[ast.AST] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub) and getattr(node.left, "value", None) == 1:
            factors.append(node.right)
        elif isinstance(node, ast.FunctionDef):
            factors += _decays(node)
    names = {node.id for node in factors if isinstance(node, ast.Name)}
    return factors + [value for name, value in _bindings(tree) if name in names]


def _decays(function: ast.FunctionDef) -> Iterator[ast.AST]:
    parameters = [argument.arg for argument in function.args.posonlyargs + function.args.args]
    if function.name != "approximate" or len(parameters) < 7:
        return
    state, bindings = parameters[4], list(_bindings(function))
    remembered, stored = set(parameters[7:8]), set(parameters[7:8])
    returned = [node.value for node in ast.walk(function) if isinstance(node, ast.Return)]
    stored |= {name for value in returned if isinstance(value, ast.Tuple) for name in _names(*value.elts[2:])}
    for _ in range(3):  # a value may pass through a few names on its way
        remembered |= {name for name, value in bindings if name and _root(value) in remembered}
        stored |= {read for name, value in bindings if name in stored - {state} for read in _names(value)} - {state}
    for node in ast.walk(function):
        if isinstance(node, ast.AugAssign) and isinstance(node.op, ast.Mult):
            yield from _factors(node.value) if _root(node.target) in {state, *remembered} else ()
        elif isinstance(node, ast.AugAssign):  # memory += rate * (value - memory)
            parts = _factors(node.value)
            if _root(node.target) in remembered and any(_root(node.target) in _names(part) for part in parts):
                yield from parts
    for name, value in bindings:
        old = {state} if name == state else remembered if name in stored else set()
        for term in _terms(value):
            if any(_root(part) in old for part in _factors(term)):
                yield from _factors(term)


def _bindings(tree: ast.AST) -> Iterator[tuple[str | None, ast.AST]]:
    """Each value that is given to a name or to a part of it."""
    for node in ast.walk(tree):
        if isinstance(node, ast.arguments):
            named = [*(node.posonlyargs + node.args)[::-1][: len(node.defaults)][::-1], *node.kwonlyargs]
            pairs = zip(named, [*node.defaults, *node.kw_defaults], strict=True)
            yield from ((argument.arg, value) for argument, value in pairs if value)
        elif isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            targets = getattr(target, "elts", [target])
            values = getattr(node.value, "elts", []) if targets != [target] else []
            yield from zip(map(_root, targets), values or [node.value] * len(targets), strict=False)


def _root(node: ast.AST) -> str | None:
    """The name that this is a part, a view or a copy of."""
    if isinstance(node, ast.Call):
        copied = isinstance(node.func, ast.Attribute) and node.func.attr in ("copy", "reshape", "array", "asarray")
        if not copied and getattr(node.func, "id", None) != "float":
            return None
        return _root(node.args[0]) if node.args and _root(node.func) in ("np", "numpy", "float") else _root(node.func)
    return _root(node.value) if isinstance(node, ast.Subscript | ast.Attribute) else getattr(node, "id", None)


def _names(*nodes: ast.AST) -> set[str]:
    return {inner.id for node in nodes for inner in ast.walk(node) if isinstance(inner, ast.Name)}


def _factors(node: ast.AST) -> list[ast.AST]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        return _factors(node.left) + _factors(node.right)
    return [node]


def _terms(node: ast.AST) -> list[ast.AST]:
    """The products in it, however deep: a sum may be clipped, or be one item of an array."""
    return [inner for inner in ast.walk(node) if isinstance(inner, ast.BinOp) and isinstance(inner.op, ast.Mult)]
