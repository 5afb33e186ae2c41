"""Checks the entire source before it is interpreted, because users will run branches that our data never reached."""

import ast
import builtins
import functools
import symtable
import types
from collections.abc import Iterator

from ke.errors import Refused
from ke.language import helpers, limits
from ke.language.library.registry import ATTRIBUTES, FIELDS, LIBRARY, METHODS, PRELUDE
from ke.language.objects import Module
from ke.language.operators import OPERATOR_METHODS
from ke.language.parsing import symbols, syntax_tree
from ke.language.size_checks import callee, size_problems

_FORBIDDEN_SYNTAX = {
    ast.Global: "`global` keeps state between steps; use `memory`",
    ast.Yield: "`yield` is not supported; return a list",
    ast.YieldFrom: "`yield` is not supported; return a list",
    **dict.fromkeys((ast.MatchClass, ast.MatchMapping, ast.MatchStar), "this pattern is not supported"),
    ast.TryStar: "`except*` is not supported",
    **dict.fromkeys((ast.AsyncFunctionDef, ast.AsyncFor, ast.AsyncWith, ast.Await), "`async` is not supported"),
}
_SPECIAL_METHODS = {"__init__", "__post_init__", "__call__", "__slots__"} | {
    f"__{side}{name}__" for name in OPERATOR_METHODS.values() for side in ("", "r")
}
# A class of the filter could define these names, and they would then reach files or frames on other objects.
_FORBIDDEN_ATTRIBUTES = {"tofile", "dump", "dumps", "ctypes", "format", "format_map", "mro"} | {
    name
    for kind in (types.GeneratorType, types.FrameType, types.TracebackType, types.CodeType)
    for name in dir(kind)
    if name.startswith(("gi_", "f_", "tb_", "co_"))
}


@functools.lru_cache(maxsize=16)
def parse(source: str) -> ast.Module:
    """The syntax tree of a source that stays inside the language. Callers share it, so it must not be changed."""
    if len(source) > limits.SOURCE_CHARACTERS:
        raise Refused(f"the source is longer than {limits.SOURCE_CHARACTERS} characters")
    try:
        tree, table = syntax_tree(source), symbols(source)
    except SyntaxError as error:
        raise Refused(f"syntax error: {error.msg}", error.lineno) from None
    except (ValueError, RecursionError, MemoryError):
        raise Refused("the source is not Python, or nests too deeply") from None
    nodes = list(ast.walk(tree))
    if len(nodes) > limits.SYNTAX_NODES:
        raise Refused(f"the source has more than {limits.SYNTAX_NODES} syntax nodes")
    problems = [
        *_encoding(source),
        *_syntax(nodes),
        *_nesting(tree),
        *_jumps(tree),
        *size_problems(nodes),
        *_names(nodes, table),
        *_imports_and_attributes(nodes),
    ]
    if problems:
        line, reason = min(problems, key=lambda problem: problem[0])
        raise Refused(reason, line)
    return tree


Problems = Iterator[tuple[int, str]]


def _is_dunder(name: str) -> bool:
    return name.startswith("__") and name != "__"


def _is_inherited_method(node: ast.Attribute) -> bool:
    """Whether the node is a special method looked up on super(), such as super().__init__."""
    on_super = isinstance(node.value, ast.Call) and getattr(node.value.func, "id", None) == "super"
    return on_super and node.attr in _SPECIAL_METHODS


def _encoding(source: str) -> Problems:
    """Python would read the saved file in a declared encoding, and could find other code than we did."""
    for number, line in enumerate(source.splitlines()[:2], start=1):
        declared = line.lstrip().startswith("#") and ("coding:" in line or "coding=" in line)
        if declared and line.partition("coding")[2][1:].strip(" -*").lower() not in ("utf-8", "utf8"):
            yield number, "the source must be UTF-8"


def _syntax(nodes: list[ast.AST]) -> Problems:
    for node in nodes:
        line = getattr(node, "lineno", 1)
        if type(node) in _FORBIDDEN_SYNTAX:
            yield line, _FORBIDDEN_SYNTAX[type(node)]
        elif isinstance(node, ast.Constant) and isinstance(node.value, (complex, bytes)):
            yield line, "complex numbers and bytes are not supported"
        elif isinstance(node, ast.Attribute) and _is_dunder(node.attr) and not _is_inherited_method(node):
            yield line, f"the dunder attribute `{node.attr}` is not allowed"
        elif isinstance(node, (ast.Name, ast.FunctionDef, ast.ClassDef)):
            name = node.id if isinstance(node, ast.Name) else node.name
            if _is_dunder(name) and name not in _SPECIAL_METHODS:
                yield line, f"the dunder name `{name}` is not allowed"


def _nesting(tree: ast.Module) -> Problems:
    level: list[ast.AST] = [tree]
    for _ in range(limits.NESTING):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    for node in level:
        if line := next((part.lineno for part in ast.walk(node) if hasattr(part, "lineno")), None):
            yield line, f"the source nests too deeply: the limit is {limits.NESTING} levels"


def _jumps(tree: ast.Module) -> Problems:
    waiting: list[tuple[ast.AST, bool, bool]] = [(tree, False, False)]
    while waiting:
        node, in_function, in_loop = waiting.pop()
        if isinstance(node, ast.Return) and not in_function:
            yield node.lineno, "syntax error: `return` outside a function"
        if isinstance(node, (ast.Break, ast.Continue)) and not in_loop:
            yield node.lineno, "syntax error: `break` or `continue` outside a loop"
        if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
            in_function, in_loop = isinstance(node, ast.FunctionDef), False
        body = {id(child) for child in node.body} if isinstance(node, (ast.For, ast.While)) else set()
        waiting += [(child, in_function, in_loop or id(child) in body) for child in ast.iter_child_nodes(node)]


def _names(nodes: list[ast.AST], module: symtable.SymbolTable) -> Problems:
    """Every name that resolves to a Python builtin must be one that the library provides."""
    defined = {symbol.get_name() for symbol in module.get_symbols() if symbol.is_local()}
    missing, tables = set(), [module]
    while tables:
        table = tables.pop()
        tables += table.get_children()
        for symbol in table.get_symbols():
            name = symbol.get_name()
            # At the top level and in a class, a name that is not bound yet falls through to the builtins.
            outer = symbol.is_global() or not isinstance(table, symtable.Function)
            ours = name in PRELUDE or f"builtins.{name}" in LIBRARY or name in _SPECIAL_METHODS
            if symbol.is_referenced() and outer and not ours:
                if hasattr(builtins, name) or (symbol.is_global() and name not in defined):
                    missing.add(name)
    for node in nodes:
        if isinstance(node, ast.Name) and node.id in missing:
            yield node.lineno, f"`{node.id}` is not {'allowed' if hasattr(builtins, node.id) else 'defined'}"


def _imports_and_attributes(nodes: list[ast.AST]) -> Problems:
    """A module may only be used as `module.name`. Any attribute must be defined by the library or the filter."""
    imported: dict[str, str] = {}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module == helpers.MODULE and not node.level:
            yield from _helper_import(node, nodes[0])
        elif isinstance(node, (ast.Import, ast.ImportFrom)):
            for alias in node.names:
                prefix = "" if isinstance(node, ast.Import) else f"{'.' * node.level}{node.module or ''}."
                path = prefix + alias.name
                if path not in LIBRARY or path.startswith("builtins"):
                    yield node.lineno, _unsupported(path)
                    continue
                name = alias.asname or alias.name.partition(".")[0]
                path = path if alias.asname or prefix else name
                meanings = {path, imported.setdefault(name, path)}
                if len(meanings) > 1 and any(isinstance(LIBRARY[meaning], Module) for meaning in meanings):
                    yield node.lineno, f"`{name}` is imported with two meanings"
    modules = {name: path for name, path in (PRELUDE | imported).items() if isinstance(LIBRARY[path], Module)}
    getters = {name for name, path in imported.items() if path == "operator.attrgetter"}
    yield from _attribute_getters(nodes, getters)
    known = {name for _, name in ATTRIBUTES | METHODS} | FIELDS | _SPECIAL_METHODS | _own_attributes(nodes)
    known |= helpers.ATTRIBUTES if helpers.imports(nodes[0]) else set()  # type: ignore[arg-type]
    parents = {id(child): node for node in nodes for child in ast.iter_child_nodes(node)}
    on_modules = set()
    for node in nodes:
        if isinstance(node, ast.Name) and node.id in modules:
            path, last = modules[node.id], node
            while isinstance(LIBRARY.get(path), Module) and isinstance(parent := parents[id(last)], ast.Attribute):
                path, last = f"{path}.{parent.attr}", parent  # type: ignore[assignment]
                on_modules.add(id(parent))
            if path not in LIBRARY:
                yield node.lineno, _unsupported(path)
            elif isinstance(LIBRARY[path], Module) or not isinstance(last.ctx, ast.Load):
                yield node.lineno, f"the module `{node.id}` can only be used as `{node.id}.name`"
    for node in nodes:
        if isinstance(node, ast.Attribute) and id(node) not in on_modules:
            if node.attr not in known or node.attr in _FORBIDDEN_ATTRIBUTES:
                yield node.lineno, f"the attribute `{node.attr}` is not supported"


def _helper_import(node: ast.ImportFrom, tree: ast.AST) -> Problems:
    if node not in ast.iter_child_nodes(tree):
        yield node.lineno, f"import from `{helpers.MODULE}` at the top level of the file"
    for alias in node.names:
        if alias.name not in helpers.definitions():
            yield node.lineno, f"`{helpers.MODULE}` has {', '.join(helpers.definitions())}, but no `{alias.name}`"


def _attribute_getters(nodes: list[ast.AST], aliases: set[str]) -> Problems:
    """attrgetter looks attributes up by string, so it must be called directly, with one literal, allowed name."""
    allowed = set()
    for node in nodes:
        if isinstance(node, ast.Call) and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            name = str(node.args[0].value)
            if name.isidentifier() and not _is_dunder(name) and name not in _FORBIDDEN_ATTRIBUTES:
                allowed.add(id(node.func))
    for node in nodes:
        named = isinstance(node, ast.Name) and node.id in aliases
        if (named or getattr(node, "attr", None) == "attrgetter") and id(node) not in allowed:
            yield getattr(node, "lineno", 1), "attrgetter takes one plain name, written out"


def _own_attributes(nodes: list[ast.AST]) -> set[str]:
    names = set()
    for node in nodes:
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            names.add(node.attr)
        elif isinstance(node, ast.ClassDef):
            inside = [item for statement in node.body for item in ast.iter_child_nodes(statement)]
            names |= {item.id for item in inside if isinstance(item, ast.Name)}
            names |= {item.name for item in node.body if isinstance(item, ast.FunctionDef)}
        elif isinstance(node, ast.Call) and callee(node) == "SimpleNamespace":
            names |= {keyword.arg for keyword in node.keywords if keyword.arg}
        elif isinstance(node, ast.Call) and callee(node) == "namedtuple":
            given = [*node.args, *(keyword.value for keyword in node.keywords)]
            texts = [getattr(item, "value", None) for arg in given for item in getattr(arg, "elts", [arg])]
            names |= {word for text in texts if isinstance(text, str) for word in text.replace(",", " ").split()}
    return names


def _unsupported(path: str) -> str:
    if "random" in path.split("."):
        return f"`{path}` is not allowed: a filter must be deterministic"
    if path == helpers.MODULE:
        return f"write `from {path} import ...`"
    if path.partition(".")[0] not in LIBRARY:
        return f"the import of `{path}` is not allowed"
    return f"`{path}` is not supported"
