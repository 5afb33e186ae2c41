"""Gives edited code the comments and the line breaks that its statements had, and wraps what is too long."""

import ast
import difflib
import io
import tokenize
from typing import NamedTuple

from ke.language.parsing import syntax_tree

WIDTH = 120


class _Written(NamedTuple):
    """A statement without the block that it opens."""

    code: str  # as `ast.unparse` writes it
    above: list[str]  # the comments
    lines: range


def laid_out_like(original: str, text: str) -> str:
    """`text` has one statement a line and no comments. The caller checks that the result means the same."""
    old, new = original.split("\n"), text.split("\n")
    if "#" not in original and max(map(len, new)) <= WIDTH and not any(line.endswith((",", "(", "[")) for line in old):
        return text
    before, after, comments = _statements(original), _statements(text), _comments(original)
    matcher = difflib.SequenceMatcher(None, [s.code for s in before], [s.code for s in after], autojunk=False)
    lines = {statement.lines[0]: _wrapped(new[statement.lines[0]]) for statement in after}
    for kind, i, i_end, j, j_end in matcher.get_opcodes():
        for was, now in zip(before[i:i_end], after[j:j_end], strict=False):
            at, indent = now.lines[0], _indent(new[now.lines[0]])
            if kind == "equal" and len(now.lines) == 1 and indent == _indent(old[was.lines[0]]):
                lines[at] = [old[n] for n in was.lines]
            elif was.code.split(" ")[0] != now.code.split(" ")[0]:
                continue
            elif remarks := [comments[n] for n in was.lines if n in comments]:
                lines[at][-1] += f"  {' '.join(remarks)}"
            lines[at][:0] = [indent + comment for comment in was.above]
    return "\n".join(line for n, plain in enumerate(new) for line in lines.get(n, [plain]))


def _statements(source: str) -> list[_Written]:
    """In the order of the text, without those that share a line."""
    lines, found = source.split("\n"), []
    nodes = sorted(
        (node for node in ast.walk(syntax_tree(source)) if isinstance(node, ast.stmt)), key=lambda n: n.lineno
    )
    starts = [node.lineno for node in nodes]
    for node in (node for node in nodes if starts.count(node.lineno) == 1):
        first, body = node.lineno - 1, getattr(node, "body", None)
        end = body[0].lineno - 1 if body else node.end_lineno or node.lineno
        while end - 1 > first and lines[end - 1].strip()[:1] in ("", "#"):
            end -= 1
        top = first
        while top and lines[top - 1].strip()[:1] in ("", "#"):
            top -= 1
        above = [line.strip() for line in lines[top:first] if line.strip()]
        if not getattr(node, "decorator_list", None):
            found.append(_Written(ast.unparse(node).partition("\n")[0], above, range(first, max(end, first + 1))))
    return found


def _tokens(source: str) -> list[tokenize.TokenInfo]:
    try:
        return list(tokenize.generate_tokens(io.StringIO(source).readline))
    except (tokenize.TokenError, SyntaxError):
        return []


def _comments(source: str) -> dict[int, str]:
    return {token.start[0] - 1: token.string for token in _tokens(source) if token.type == tokenize.COMMENT}


def _indent(line: str) -> str:
    return line[: len(line) - len(line.lstrip())]


def _wrapped(line: str) -> list[str]:
    """Breaks it inside brackets, after a comma or before a `for`: each time the last of the outermost that fit."""
    if len(line) <= WIDTH:
        return [line]
    depth, breaks, indent = 0, [], _indent(line)
    for token in _tokens(line.lstrip()):
        depth += (token.string in ("(", "[", "{")) - (token.string in (")", "]", "}"))
        breaks += [(-depth, len(indent) + token.end[1])] * (token.string == "," and depth > 0)
        breaks += [(-depth, len(indent) + token.start[1] - 1)] * (token.string == "for" and depth > 0)
    lines: list[str] = []
    start, margin = 0, ""
    while len(margin) + len(line) - start > WIDTH:
        if not (fitting := [each for each in breaks if start + 40 < each[1] <= start + WIDTH - len(margin)]):
            break
        end = max(fitting)[1]
        lines, start, margin = [*lines, margin + line[start:end]], end + 1, indent + " " * 8
    return [*lines, margin + line[start:]]
