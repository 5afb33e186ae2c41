"""Puts a filter's source into the export as it was written. The result is parsed again, and must be the same code."""

import ast
import io
import symtable
import tokenize
from collections.abc import Iterable, Iterator

from ke.export.text import source_lines

_GLOBAL_SETTINGS = {"seterr", "simplefilter", "filterwarnings", "warn"}
_ISOLATING_WRAPPER = '''def _define():
    """The filter's names and settings stay in here, apart from the rest of the file."""
{}
    return approximate


with np.errstate(all="ignore"), warnings.catch_warnings():
    warnings.simplefilter("ignore")
    approximate = _define()
'''


def needs_scipy(tree: ast.Module) -> bool:
    return any(path.partition(".")[0] == "scipy" for node in ast.walk(tree) for _, path in _imports(node))


def words(*nodes: ast.AST) -> set[str]:
    """Every name that is used, imported or taken as an attribute."""
    inner = [part for node in nodes for part in ast.walk(node)]
    return {getattr(node, field, None) or "" for node in inner for field in ("id", "attr", "name", "module")}


def postpones_annotations(tree: ast.Module) -> bool:
    """The language never evaluates an annotation, so one may name a class that is not there yet."""
    ends = {node.name: node.end_lineno or 0 for node in ast.walk(tree) if isinstance(node, ast.ClassDef)}
    hints = [hint for node in ast.walk(tree) for key in ("annotation", "returns") if (hint := getattr(node, key, None))]
    early = any(ends.get(word, 0) >= hint.lineno for hint in hints for word in words(hint))
    return early or any(map(_is_future, tree.body))


def embedded(source: str, tree: ast.Module, surroundings: str) -> str | None:
    """Code that defines `approximate` in a file that also holds the surroundings. None if that cannot be done."""
    dropped = {n for node in filter(_is_future, tree.body) for n in range(node.lineno, (node.end_lineno or 0) + 1)}
    text = "\n".join(line for n, line in enumerate(source_lines(source), 1) if n not in dropped).strip("\n") + "\n"
    wanted = [ast.dump(node) for node in tree.body if not _is_future(node)]
    if needs_scipy(tree) or "__name__" in words(tree):
        return None
    try:
        if [ast.dump(node) for node in ast.parse(text).body] != wanted:
            return None
        table = symtable.symtable(text, "filter", "exec")
        bound = {symbol.get_name() for symbol in table.get_symbols() if symbol.is_assigned() or symbol.is_imported()}
        at_import = words(*(node for node in tree.body if not isinstance(node, ast.FunctionDef)))
        if not _clashes(tree, table, bound, surroundings) and not at_import & _GLOBAL_SETTINGS:
            return text
        text = _ISOLATING_WRAPPER.format(_indented(text))
        inside = ast.parse(text).body[0].body[1:-1]  # type: ignore[attr-defined]
    except (SyntaxError, tokenize.TokenError):
        return None
    # In a class, `a = a` reads a global, but not a variable of the function around it.
    classes = [inner for inner in _tables(table) if isinstance(inner, symtable.Class)]
    own = {s.get_name() for inner in classes for s in inner.get_symbols() if s.is_local() and s.is_referenced()}
    return text if list(map(ast.dump, inside)) == wanted and not own & bound else None


def _clashes(tree: ast.Module, table: symtable.SymbolTable, bound: set[str], surroundings: str) -> set[str]:
    """The source's global names that mean something else to the rest of the file, builtins included."""
    symbols = [s for inner in _tables(symtable.symtable(surroundings, "export", "exec")) for s in inner.get_symbols()]
    ours = {symbol.get_name() for symbol in symbols if symbol.is_global()} - {"approximate"}
    our_imports, their_imports = (_all_imports(ast.walk(module)) for module in (ast.parse(surroundings), tree))
    same = {name for name, _ in our_imports} - {name for name, _ in their_imports - our_imports}
    return (bound & ours) - {name for name in same & bound if not table.lookup(name).is_assigned()}


def _indented(text: str) -> str:
    """Indents the text, except for the lines inside a multi-line string."""
    tokens = tokenize.generate_tokens(io.StringIO(text).readline)
    inside = {line for token in tokens for line in range(token.start[0] + 1, token.end[0] + 1)}
    return "\n".join(line if n in inside or not line else f"    {line}" for n, line in enumerate(text.split("\n"), 1))


def _tables(table: symtable.SymbolTable) -> Iterator[symtable.SymbolTable]:
    yield table
    for child in table.get_children():
        yield from _tables(child)


def _is_future(node: ast.stmt) -> bool:
    return isinstance(node, ast.ImportFrom) and node.module == "__future__"


def _all_imports(nodes: Iterable[ast.AST]) -> set[tuple[str, str]]:
    return {pair for node in nodes for pair in _imports(node)}


def _imports(node: ast.AST) -> list[tuple[str, str]]:
    """The names that a statement imports, each with its dotted path."""
    if isinstance(node, ast.ImportFrom):
        return [(alias.asname or alias.name, f"{node.module}.{alias.name}") for alias in node.names]
    if isinstance(node, ast.Import):
        return [(alias.asname or alias.name.partition(".")[0], alias.name) for alias in node.names]
    return []
