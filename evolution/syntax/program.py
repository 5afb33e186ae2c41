"""A filter's source as a list of statements that can be edited."""

import ast
import re
from collections.abc import Iterator
from typing import Any

from evolution.syntax.layout import WIDTH, laid_out_like
from ke.errors import Refused
from ke.language import checks
from ke.language.parsing import syntax_tree
from ke.language.size_checks import callee

_OPERATIONS = (ast.BinOp, ast.AugAssign, ast.Call, ast.Compare, ast.BoolOp, ast.If, ast.IfExp, ast.For, ast.While)
_STANDS_FOR = {"Bank": 25, "Mode": 10, "State": 25}  # or a bank would count as simpler than the Kalman step


def size(source: str) -> int:
    """The number of operations in the text: operators, calls, comparisons, branches and loops."""
    nodes = list(ast.walk(checks.parse(source)))
    hidden = sum(_STANDS_FOR.get(callee(node) or "", 0) for node in nodes if isinstance(node, ast.Call))
    return hidden + sum(isinstance(node, _OPERATIONS) for node in nodes)


def line_count(source: str) -> int:
    """The number of lines of code. A line that is too wide counts as the lines that it would wrap to."""
    lines = [line for line in source.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    return sum(1 + (len(line) - 1) // WIDTH for line in lines)


def excess(source: str, max_lines: int | None, max_operations: int | None) -> str | None:
    """Why a source is beyond its budget."""
    if max_lines and line_count(source) > max_lines:
        return f"the source is longer than {max_lines} lines"
    if max_operations and size(source) > max_operations:
        return f"the source has {size(source)} operations, and the budget is {max_operations}"
    return None


def reads(node: ast.AST) -> set[str]:
    """The names whose values a statement uses. Changing part of an array uses the rest of it."""
    names = set()
    for item in ast.walk(node):
        if isinstance(item, ast.Name) and isinstance(item.ctx, ast.Load):
            names.add(item.id)
        elif isinstance(item, ast.AugAssign) and isinstance(item.target, ast.Name):
            names.add(item.target.id)
    return names


def target_of(statement: ast.stmt) -> str | None:
    """The one variable that a simple assignment sets or changes."""
    target: ast.AST | None = None
    if isinstance(statement, ast.Assign) and len(statement.targets) == 1:
        target = statement.targets[0]
    elif isinstance(statement, (ast.AugAssign, ast.AnnAssign)):
        target = statement.target
    while isinstance(target, ast.Subscript):
        target = target.value
    return target.id if isinstance(target, ast.Name) else None


def floats(node: ast.AST) -> list[Any]:
    return [item for item in ast.walk(node) if isinstance(item, ast.Constant) and isinstance(item.value, float)]


def is_signal(statement: ast.stmt) -> bool:
    """Whether it has the form `name = 1 + ...`, in which the symbolic proposer defines a signal."""
    value = statement.value if isinstance(statement, ast.Assign) else None
    return isinstance(value, ast.BinOp) and isinstance(value.op, ast.Add) and ast.unparse(value.left) == "1"


def outline(node: ast.AST) -> str:
    return outline_of(ast.unparse(node))


def outline_of(text: str) -> str:
    """Code without its constants."""
    return re.sub(r"\(#\)", "#", re.sub(r"-?(?<![\w.])(\d+\.\d+(e[+-]\d+)?|\d+e[+-]\d+)", "#", text))


class Program:
    """An editable filter. `body` holds the statements of `approximate`, and `prelude` the rest of the module."""

    def __init__(self, source: str) -> None:
        tree = syntax_tree(source)
        steps = [node for node in tree.body if isinstance(node, ast.FunctionDef) and node.name == "approximate"]
        if not steps or not isinstance(steps[-1].body[-1], ast.Return):
            raise Refused("only a plain function `approximate` that ends with `return` can be edited")
        self.source, self.function = source, steps[-1]
        self.prelude = [node for node in tree.body if node not in steps]
        self.body = self.function.body
        if len(self.parameters) < 7:
            raise Refused("a function that gets its arguments from a wrapper cannot be edited")
        if not all(_can_be_written(node) for node in ast.walk(tree) if isinstance(node, ast.JoinedStr)):
            raise Refused("a source with this f-string cannot be edited")

    @property
    def parameters(self) -> list[str]:
        return [argument.arg for argument in self.function.args.posonlyargs + self.function.args.args]

    @property
    def memory(self) -> str | None:
        names = self.parameters
        required = len(names) - len(self.function.args.defaults)
        return names[7] if required == 8 or names[7:8] == ["memory"] else None

    @property
    def keywords(self) -> list[str]:
        return [argument.arg for argument in self.function.args.kwonlyargs]

    @property
    def bank(self) -> ast.Call | None:
        """The call that makes its bank, if that has all of the memory from some slot on."""
        for call in (getattr(statement, "value", None) for statement in self.body):
            if isinstance(call, ast.Call) and getattr(call.func, "id", None) == "Bank" and len(call.args) == 3:
                return call if re.fullmatch(rf"{self.memory}(\[\d+:\])?", ast.unparse(call.args[1])) else None
        return None

    def line(self, index: int) -> str:
        return ast.unparse(self.body[index])

    def names(self) -> set[str]:
        nodes = [node for statement in [*self.prelude, self.function] for node in ast.walk(statement)]
        return {
            name for node in nodes for key in ("id", "arg", "name") if isinstance(name := getattr(node, key, 0), str)
        }

    def fresh(self, name: str) -> str:
        taken = self.names()
        return next(new for i in range(1, len(taken) + 2) if (new := f"{name}_{i}" if i > 1 else name) not in taken)

    def insert(self, index: int, lines: list[str]) -> None:
        self.body[index:index] = syntax_tree("\n".join(lines)).body

    def replace(self, statement: ast.stmt, lines: list[str]) -> None:
        index = self.body.index(statement)
        del self.body[index]
        self.insert(index, lines)

    def set_memory(self, wanted: bool) -> None:
        """Add the `memory` argument and result, or take them away."""
        if wanted == (self.memory is not None):
            return
        returns = [node for node in _own_nodes(self.function) if isinstance(node, ast.Return)]
        if not all(isinstance(node.value, ast.Tuple) for node in returns) or (wanted and "memory" in self.names()):
            raise Refused("the results of this function cannot be edited")
        arguments = self.function.args
        place = 7 - len(arguments.posonlyargs)
        arguments.args[place : place + (not wanted)] = [ast.arg("memory")] * wanted
        for node in returns:
            node.value.elts[2:] = [ast.Name("memory", ast.Load())] * wanted  # type: ignore[union-attr]

    def ask_for(self, name: str) -> None:
        self.function.args.kwonlyargs.append(ast.arg(name))
        self.function.args.kw_defaults.append(None)

    def text(self) -> str:
        text, previous = "", None
        for node in [*self.prelude, self.function]:
            kind = "import" if isinstance(node, (ast.Import, ast.ImportFrom)) else type(node).__name__
            blank = 2 if {kind, previous} & {"FunctionDef", "ClassDef"} else int(kind != previous)
            text += "\n" * blank * bool(text) + unparse(node) + "\n"
            previous = kind
        laid_out = laid_out_like(self.source, text)
        return laid_out if laid_out == text or meaning(laid_out) == meaning(text) else text


def _own_nodes(function: ast.FunctionDef) -> Iterator[ast.AST]:
    waiting: list[ast.AST] = list(function.body)
    while waiting:
        yield (node := waiting.pop())
        waiting += [] if isinstance(node, (ast.FunctionDef, ast.ClassDef)) else ast.iter_child_nodes(node)


def _can_be_written(text: ast.JoinedStr) -> bool:
    """Python 3.11 reads some f-strings that it cannot write."""
    try:
        return meaning(ast.unparse(text)) == ast.dump(ast.Module([ast.Expr(text)], []))
    except ValueError:
        return False


def meaning(text: str) -> str | None:
    """A dump of the syntax tree, equal for texts that differ only in layout. None if the text is not Python."""
    try:
        return ast.dump(syntax_tree(text))
    except SyntaxError:
        return None


def unparse(node: ast.AST) -> str:
    """As ast.unparse, without the brackets that it puts around a negative exponent or a returned tuple."""
    text = plain = ast.unparse(ast.fix_missing_locations(node))
    for item in ast.walk(node):
        if isinstance(item, ast.Return) and isinstance(item.value, ast.Tuple) and len(item.value.elts) > 1:
            original = ast.unparse(item.value)
            text = text.replace(f"return {original}", f"return {original[1:-1]}")
        elif isinstance(item, ast.Assign) and isinstance(item.value, ast.Tuple) and len(item.value.elts) > 1:
            original = ast.unparse(item)
            left, _, right = original.partition(" = (")
            text = text.replace(original, f"{left} = {right[:-1]}") if len(item.targets) == 1 and right else text
    text = re.sub(r"\*\* \((-[\d.e+-]+)\)(?! \*\*)", r"** \1", text)
    return text if text == plain or meaning(text) == meaning(plain) else plain  # a replacement may hit other code
