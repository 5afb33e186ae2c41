"""The helpers of `ke.structures`, as a filter sees them."""

import ast
import functools
import inspect

from ke import structures
from ke.language.parsing import syntax_tree

MODULE = structures.__name__
ATTRIBUTES = {"predict", "update", "weights"}  # of a Bank; its others are its own


@functools.cache
def definitions() -> dict[str, ast.FunctionDef | ast.ClassDef]:
    """By name, and without line numbers: a failure inside one is reported at the filter's line that calls it."""
    tree = syntax_tree(inspect.getsource(structures))
    for node in ast.walk(tree):
        node.lineno = 0  # type: ignore[attr-defined]
    return {node.name: node for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)}


def needed(names: list[str]) -> list[str]:
    """Those helpers, and the ones that they use, in the order of the file."""
    used = {getattr(node, "id", None) for name in names for node in ast.walk(definitions()[name])}
    return [name for name in definitions() if name in {*names, *used}]


def imports(tree: ast.Module) -> list[ast.ImportFrom]:
    return [node for node in tree.body if isinstance(node, ast.ImportFrom) and node.module == MODULE]


def inlined(source: str) -> str | None:
    """The source with the helpers' text in place of their import. None if it has its own use for one's name."""
    tree, lines = syntax_tree(source), source.split("\n")
    if not (statements := imports(tree)):
        return source
    aliases = [alias for node in statements for alias in node.names]
    names, first = needed([alias.name for alias in aliases]), statements[0].lineno - 1
    others = [node for node in tree.body if node not in statements]
    own_lines = {n for node in statements for n in range(node.lineno, (node.end_lineno or 0) + 1)}
    shares_line = any({node.lineno, node.end_lineno} & own_lines for node in others)
    if own_names(*others) & {*names} or any(alias.asname for alias in aliases) or shares_line:
        return None
    texts = "\n\n".join(inspect.getsource(getattr(structures, name)) for name in names)
    rest = "\n".join(line for n, line in enumerate(lines, 1) if n > first and n not in own_lines).lstrip("\n")
    return "\n".join(["from __future__ import annotations", "\n".join(lines[:first]).rstrip(), "", "", texts, "", rest])


def import_line(code: ast.AST) -> str:
    """For the helpers that the code uses and does not define. Empty if there are none."""
    used = {node.id for node in ast.walk(code) if isinstance(node, ast.Name)}
    return (
        f"from {MODULE} import {', '.join(names)}"
        if (names := sorted(used & definitions().keys() - own_names(code)))
        else ""
    )


def own_names(*trees: ast.AST) -> set[str | None]:
    """All that the code binds anywhere, other than by importing a helper."""
    nodes = [node for tree in trees for node in ast.walk(tree) if not isinstance(getattr(node, "ctx", None), ast.Load)]
    ours = [
        alias for node in nodes if isinstance(node, ast.ImportFrom) and node.module == MODULE for alias in node.names
    ]
    return {getattr(node, key, None) for node in nodes if node not in ours for key in ("id", "name", "asname", "arg")}
