"""Find the filters in a model's reply. The text is parsed and never run.

A reply is read one top-level statement at a time, so prose or a syntax error costs only the statement it is in.
"""

import ast
import builtins
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from evolution.syntax.names import renamed
from ke.language import helpers
from ke.language.parsing import symbols, syntax_tree

ENTRY = "approximate"

# Far above any real answer. They bound the work that a runaway one can cause.
MAX_CHARACTERS = 200_000
MAX_STATEMENTS = 1_000
MAX_FILTERS = 100
MAX_PARSED = 600_000  # characters in all, since broken text is parsed again from each of its lines
MAX_UNINDENTED_LINES = 20  # inside one statement's strings and brackets

_FENCE = re.compile(r"(?:`{3,}|~{3,})(?:python3?|py)?", re.IGNORECASE)
_START = re.compile(r"(?:def|class|import|from|if|for|while|with|try)\b|@\w|[^\W\d][^=]*=")
_CONTINUATION = re.compile(r"[)\]}]|(?:else|finally) *:|(?:elif|except)\b.*:")
_DEFINITION = re.compile(r"^(?:def|class) +(\w+)", re.MULTILINE)
_VARIANT = re.compile(rf"{ENTRY}(?:_?v?\d+)?")


@dataclass(eq=False)
class _Statement:
    text: str  # empty for a definition that is broken or cut, which still hides others of its name
    fence: int
    binds: set[str]
    reads_now: set[str] = field(default_factory=set)  # when the statement runs
    reads_later: set[str] = field(default_factory=set)  # when a function in it is called
    node: ast.stmt | None = None
    position: int = 0

    @property
    def reads(self) -> set[str]:
        return self.reads_now | self.reads_later


def extract_sources(reply: str, cut: bool = False) -> list[str]:
    """Every complete filter in a reply, each as a module that defines `approximate`.

    Args:
        reply: The model's text, after any prefill.
        cut: The model was stopped before it finished, so the statement that the text ends in is incomplete.
    """
    answer = _without_reasoning(reply)
    # A cut that fell inside reasoning took nothing from the answer before it.
    cut = (cut and reply.rfind("<think>") <= reply.rfind("</think>")) or len(answer) > MAX_CHARACTERS
    statements = _read(answer[:MAX_CHARACTERS], cut)
    filters = _filters(statements)
    linker = _Linker(statements, filters)
    return list(dict.fromkeys(linker.module(function) for function in filters[:MAX_FILTERS]))


def _without_reasoning(reply: str) -> str:
    *closed, last = reply.split("</think>")
    # A closing tag with no opening one ends reasoning that the chat template opened.
    parts = [part for part in closed if "<think>" in part] + [last]
    return "\n".join(part.partition("<think>")[0] for part in parts)


def _read(answer: str, cut: bool) -> list[_Statement]:
    """Text between fences is read like text inside them: models forget fences, and prose does not parse."""
    fences = _FENCE.split(re.sub(r"\r\n?", "\n", answer))
    statements: list[_Statement] = []
    room = MAX_PARSED
    for fence, content in enumerate(fences):
        lines = content.expandtabs(4).split("\n")
        start = 0
        while start < len(lines) and len(statements) < MAX_STATEMENTS and room > 0:
            if not _START.match(lines[start].lstrip()):
                start += 1
                continue
            text, tree, end, room = _block(lines, start, room)
            if tree is not None and not (cut and fence == len(fences) - 1 and end == len(lines)):
                statements += _describe(text, tree, fence)
            elif text.startswith(("def ", "class ", "@")):
                statements.append(_Statement("", fence, set(_DEFINITION.findall(text))))
            else:
                statements.append(_Statement("", fence, set()))
                end = start + 1  # prose, perhaps with indented code under it
            start = end
    for position, statement in enumerate(statements):
        statement.position = position
    return statements


def _block(lines: list[str], start: int, room: int) -> tuple[str, ast.Module | None, int, int]:
    """The statement that starts at a line: its text, its tree if it parses, the line after it, and the room left."""
    indent = _indent(lines[start])
    end = first_end = _block_end(lines, start, indent)
    for _ in range(MAX_UNINDENTED_LINES):
        text = _dedent(lines[start:end], indent)
        room -= len(text)
        try:
            tree = syntax_tree(text)
            symbols(text)  # finds what the parser lets by, such as a repeated parameter
        except SyntaxError as error:
            if end == len(lines) or room <= 0 or not re.search("never closed|unterminated triple", str(error)):
                break
            end = _block_end(lines, end, indent)
        except (ValueError, RecursionError, MemoryError):  # null bytes and deep nesting
            break
        else:
            # Comments after the last line of code are about whatever comes next.
            return "\n".join(text.split("\n")[: tree.body[-1].end_lineno]).rstrip(), tree, end, room
    return _dedent(lines[start:first_end], indent), None, first_end, room


def _block_end(lines: list[str], start: int, indent: int) -> int:
    decorating = lines[start].lstrip().startswith("@")
    for end in range(start + 1, len(lines)):
        line = lines[end].strip()
        if not line or line.startswith("#") or _indent(lines[end]) > indent or _CONTINUATION.match(line):
            continue
        if not decorating:
            return end
        decorating = line.startswith("@")
    return len(lines)


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip(" "))


def _dedent(lines: list[str], indent: int) -> str:
    return "\n".join(line[min(indent, _indent(line)) :] for line in lines)


def _describe(text: str, tree: ast.Module, fence: int) -> Iterator[_Statement]:
    """The names that a block binds and reads. An import is split by name, so that unused names can be left out."""
    imports = [node for node in tree.body if isinstance(node, ast.Import | ast.ImportFrom)]
    if len(imports) == len(tree.body):
        for node in imports:
            origin = f"from {'.' * node.level}{node.module or ''} " if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                name = alias.asname or ".".join(alias.name.split(".")[:2])
                yield _Statement(f"{origin}import {ast.unparse(alias)}", fence, {name}, node=node)
        return

    table = symbols(text)
    binds = {symbol.get_name() for symbol in table.get_symbols() if symbol.is_assigned() or symbol.is_imported()}
    now = {symbol.get_name() for symbol in table.get_symbols() if symbol.is_referenced()}
    later = set()
    scopes = table.get_children()
    for scope in scopes:
        later |= {symbol.get_name() for symbol in scope.get_symbols() if symbol.is_global()}
        scopes.extend(scope.get_children())

    is_definition = isinstance(tree.body[0], ast.FunctionDef | ast.ClassDef)
    for part in ast.walk(tree):
        if isinstance(part, ast.Attribute) and isinstance(part.value, ast.Name):
            for names in now, later:
                if part.value.id in names:
                    names.add(f"{part.value.id}.{part.attr}")  # what `import scipy.linalg` binds
        if is_definition:
            continue
        # `W[0] = 2` and `W += 1` make a new version of W out of the last.
        if isinstance(part, ast.AugAssign) and isinstance(part.target, ast.Name):
            now.add(part.target.id)
        if isinstance(part, ast.Subscript | ast.Attribute) and isinstance(part.ctx, ast.Store):
            root: ast.expr = part
            while isinstance(root, ast.Subscript | ast.Attribute):
                root = root.value
            if isinstance(root, ast.Name):
                binds.add(root.id)
    yield _Statement(text, fence, binds, now, later, tree.body[0])


def _filters(statements: list[_Statement]) -> list[_Statement]:
    """The functions offered as filters. One that another filter calls is a helper, unless it is named as a variant."""
    offered = [s for s in statements if isinstance(s.node, ast.FunctionDef) and _looks_like_filter(s.node)]
    helpers: set[str] = set()
    reached, others = offered, set(statements) - set(offered)
    while reached:
        helpers.update(*(statement.reads - statement.binds for statement in reached))
        reached = [statement for statement in others if not helpers.isdisjoint(statement.binds)]
        others.difference_update(reached)
    return [f for f in offered if _VARIANT.fullmatch(_name(f)) or _name(f) not in helpers]


def _looks_like_filter(function: ast.FunctionDef) -> bool:
    if function.name.startswith(ENTRY):
        return True
    if len(function.args.posonlyargs + function.args.args) not in (7, 8):
        return False
    # A demo that runs a filter along a track often takes seven arguments too.
    loops = [node for node in function.body if isinstance(node, ast.For | ast.While)]
    return not any(isinstance(n, ast.Name) and n.id.startswith(ENTRY) for loop in loops for n in ast.walk(loop))


def _name(function: _Statement) -> str:
    assert isinstance(function.node, ast.FunctionDef)
    return function.node.name


class _Linker:
    """Gives each filter, in the order of the reply, the definitions that its author meant."""

    def __init__(self, statements: list[_Statement], filters: list[_Statement]) -> None:
        self.filters = filters
        self.definitions: dict[str, list[_Statement]] = defaultdict(list)
        self.inputs: dict[_Statement, dict[str, _Statement]] = {}  # the definitions in force when a statement runs
        self.readers: dict[str, list[_Statement]] = defaultdict(list)  # the filters that have needed a name so far
        signs_of_demo = {"__name__", *map(_name, filters)}
        for statement in statements:
            if statement.reads_now & signs_of_demo:
                continue
            known = statement.reads_now & self.definitions.keys()
            self.inputs[statement] = {name: self.definitions[name][-1] for name in known}
            for name in statement.binds:
                self.definitions[name].append(statement)

    def module(self, function: _Statement) -> str:
        needed, missing = self._needs(function)
        imports = ["import numpy as np"] if "np" in missing else []
        imports += [f"from {helpers.MODULE} import {name}" for name in sorted(missing & helpers.definitions().keys())]
        if any(name != "np" and "." not in name and not hasattr(builtins, name) for name in missing):
            imports += [star.text for star in self.definitions["*"]]
        body: list[str] = []
        for statement in sorted(needed - {function}, key=lambda s: s.position):
            is_import = isinstance(statement.node, ast.Import | ast.ImportFrom)
            (imports if is_import else body).append(statement.text)
        parts = ["\n".join(dict.fromkeys(imports)), *body, function.text]
        return _rename("\n\n\n".join(part for part in parts if part) + "\n", _name(function))

    def _needs(self, function: _Statement) -> tuple[set[_Statement], set[str]]:
        """The statements that a filter depends on, and the names that nothing defines."""
        chosen: dict[str, _Statement | None] = {_name(function): function}
        needed, pending = {function}, [function]
        while pending:
            statement = pending.pop()
            inputs = self.inputs.get(statement, {})
            found = set(inputs.values())
            for name in statement.reads_later | (statement.reads_now - inputs.keys()):
                if name not in chosen:
                    chosen[name] = self._choose(name, function)
                if definition := chosen[name]:
                    found.add(definition)
            pending += found - needed
            needed |= found
        return needed, {name for name, definition in chosen.items() if definition is None}

    def _choose(self, name: str, function: _Statement) -> _Statement | None:
        """The definition of a name that was written for this filter. Python would give every variant the last one."""
        options, readers = self.definitions[name], self.readers[name]
        readers.append(function)
        if in_fence := [option for option in options if option.fence == function.fence]:
            options, readers = in_fence, [reader for reader in readers if reader.fence == function.fence]
        before = [option for option in options if option.position < function.position]
        after = [option for option in options if option.position > function.position]
        if not after:
            return before[-1] if before else None
        # The first filter to need the name shows whether this reply writes helpers above or below.
        written_below = readers[0].position < options[0].position
        belongs_to_another = any(function.position < f.position < after[0].position for f in self.filters)
        if before and (belongs_to_another or not written_below):
            return before[-1]
        while len(after) > 1 and name in after[1].reads_now:  # amended, as in `W[0] = 2`
            del after[0]
        return after[0]


def _rename(source: str, name: str) -> str:
    if name == ENTRY:
        return source
    spare = f"base_{ENTRY}"  # for an `approximate` that this variant calls
    while spare in source:
        spare += "_"
    return renamed(source, {name: ENTRY, ENTRY: spare})
