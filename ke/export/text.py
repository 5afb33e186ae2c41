"""Text and numbers, as both exports write them."""

import re
import textwrap
from collections.abc import Sequence

import jinja2

WIDTH = 120


def source_lines(source: str) -> list[str]:
    """Split only where Python does, so that line numbers hold."""
    return re.split(r"\r\n|\r|\n", source)


def printable(text: str) -> str:
    """The text with spaces in place of line breaks and invisible characters."""
    return "".join(letter if letter.isprintable() else " " for letter in text.expandtabs(4)).rstrip()


def prose(paragraphs: Sequence[str]) -> list[str]:
    """The paragraphs, wrapped to be the lines of a comment."""
    return [line for text in paragraphs for line in textwrap.wrap(printable(text), WIDTH - 4)]


def wrapped(code: str, indent: int, hanging: int = 0, width: int = WIDTH) -> list[str]:
    first, later = " " * indent, " " * (indent + hanging)
    return textwrap.wrap(
        code, width, initial_indent=first, subsequent_indent=later, break_long_words=False, break_on_hyphens=False
    )


def in_rows(items: Sequence[str], columns: int) -> list[str]:
    return [", ".join(items[i : i + columns]) for i in range(0, len(items), columns)]


def render(template: str, /, **values: object) -> str:
    """Renders a Jinja template, in which a line that starts with %% is a statement."""
    environment = jinja2.Environment(
        line_statement_prefix="%%", keep_trailing_newline=True, undefined=jinja2.StrictUndefined
    )
    # A statement would swallow the blank lines after it.
    return environment.from_string(re.sub(r"(?m)^(%%.*\n)\n", r"\1{##}\n", template)).render(**values)
