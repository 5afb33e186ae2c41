"""Rewrites a finished filter so that a reader can tell what each of its numbers is."""

import ast

from evolution.syntax.program import Program, meaning
from ke.errors import Refused
from ke.language.helpers import definitions, own_names
from ke.language.parsing import expression, syntax_tree

# What the numbers in a helper's call mean. They quote no value, so they stay true when the filter is fitted again.
_LEGENDS = {
    "Mode": "A mode lasts for 1 + `lasts` rows on average. `odds` weighs it as the next, and `first` as the first.",
    "State": "An extra state wanders about zero with that variance, and forgets over `lasts` rows.",
    "polar": "The sensor's standard deviations: in range, and then in radians for each angle.",
    "stretch": "`stretch` scales standard deviations along a direction, and across it.",
    "turning": "`turning` turns the velocity by that many radians in a step.",
    "speeding": "`speeding` multiplies the velocity by exp(growth) in a step.",
}
_SHARES = ("odds", "first")  # only their ratios between modes count, so a fit may leave them at any size
_DIGITS = 3


def explained(source: str) -> str:
    """The same filter, with names on the numbers that it gives to helpers, and a comment on each helper's first use."""
    try:
        program = Program(source)
    except Refused:
        return source
    for call in _helper_calls(program.function, source):
        _name_numbers(call)
    text = program.text()
    lines, told = text.split("\n"), set[str]()
    additions: dict[int, list[str]] = {}
    for statement in Program(text).body:
        names = dict.fromkeys(ast.unparse(call.func) for call in _helper_calls(statement, source))
        legends = [_LEGENDS[name] for name in names if name in _LEGENDS.keys() - told and _LEGENDS[name] not in text]
        additions[statement.lineno - 1] = [f"{' ' * statement.col_offset}# {legend}" for legend in legends]
        told |= names.keys()
    commented = "\n".join(line for n, own in enumerate(lines) for line in (*additions.get(n, ()), own))
    return commented if meaning(commented) == meaning(text) else text


def with_shares(source: str, snap: bool) -> str:
    """With the modes' `odds` and `first` as shares that add up to one, if they are all plain numbers.

    With `snap`, they and `lasts` have three decimals at most, so that one which a fit has driven toward zero is zero.
    """
    try:
        program = Program(source)
    except Refused:
        return source
    modes = _modes(program, source)
    for name in _SHARES if sum(modes.values()) > 1 else ():
        given = {mode: _number(mode, name) for mode in modes}
        values = {mode: value for mode, value in given.items() if value is not None}
        if len(values) == len(modes) and (total := sum(modes[mode] * value for mode, value in values.items())):
            for mode, value in values.items():
                _set(mode, name, value / total, snap)
    for mode in modes if snap else ():
        if any(keyword.arg == "lasts" for keyword in mode.keywords) and (lasts := _number(mode, "lasts")) is not None:
            _set(mode, "lasts", lasts, snap)
    return program.text() if modes else source


def _helper_calls(node: ast.AST, source: str) -> list[ast.Call]:
    helpers = definitions().keys() - own_names(syntax_tree(source))
    return [call for call in ast.walk(node) if isinstance(call, ast.Call) and getattr(call.func, "id", 0) in helpers]


def _name_numbers(call: ast.Call) -> None:
    """Arguments go by name from the first number on, unless the helper takes any number of them."""
    helper = definitions()[ast.unparse(call.func)]
    is_class = isinstance(helper, ast.ClassDef)
    parameters = next(node for node in ast.walk(helper) if isinstance(node, ast.FunctionDef)).args
    names = [argument.arg for argument in parameters.args[is_class:]]
    numbers = [i for i, argument in enumerate(call.args) if isinstance(_literal(argument), float)]
    if numbers and len(names) > 1 and not parameters.vararg and ast.Starred not in map(type, call.args):
        named = [ast.keyword(name, value) for name, value in zip(names, call.args, strict=False)][numbers[0] :]
        call.args, call.keywords = call.args[: numbers[0]], named + call.keywords


def _modes(program: Program, source: str) -> dict[ast.Call, int]:
    """Each call of Mode, and how many modes it makes. Empty unless that can be told for all, in a single bank."""
    calls = _helper_calls(syntax_tree(source), source)
    counts: dict[ast.Call, int] = {}
    for statement in program.body:
        for node in ast.walk(statement) if isinstance(statement, ast.Assign | ast.AugAssign) else ():
            if isinstance(node, ast.List):
                counts |= {item: 1 for item in node.elts if _is_plain_mode(item)}  # type: ignore[misc]
            elif isinstance(node, ast.ListComp) and _is_plain_mode(node.elt):
                (loop, *inner) = node.generators
                if isinstance(loop.iter, ast.Tuple | ast.List) and not (inner or loop.ifs):
                    counts[node.elt] = len(loop.iter.elts)  # type: ignore[index]
    names = [ast.unparse(call.func) for call in calls]
    return counts if names.count("Mode") == len(counts) and names.count("Bank") == 1 else {}


def _is_plain_mode(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", 0) == "Mode" and len(node.args) == 2


def _literal(node: ast.expr) -> float | None:
    inner = node.operand if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub) else node
    return ast.literal_eval(node) if isinstance(inner, ast.Constant) and type(inner.value) in (int, float) else None


def _number(mode: ast.Call, name: str) -> float | None:
    """One, as in `Mode`, for a share that is left out."""
    return next((_literal(keyword.value) for keyword in mode.keywords if keyword.arg == name), 1.0)


def _set(mode: ast.Call, name: str, value: float, snap: bool) -> None:
    value = float(f"{round(value, _DIGITS) if snap else value:.{_DIGITS}g}")
    keywords = {keyword.arg: keyword.value for keyword in mode.keywords} | {name: expression(repr(value or 0))}
    mode.keywords = [ast.keyword(key, item) for key, item in keywords.items()]
