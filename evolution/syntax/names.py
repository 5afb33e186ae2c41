"""Renaming in the text itself, so that comments and layout stay."""

import re

_WORD = re.compile(r"""(?<![\w.\\])\w++(?!["'])""")  # not an attribute, an escape or the prefix of a string


def renamed(source: str, names: dict[str, str]) -> str:
    return _WORD.sub(lambda word: names.get(word[0], word[0]), source)
