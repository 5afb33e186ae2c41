"""Python's parser, made safe to call from several threads, and quiet about things like a stray backslash."""

import ast
import symtable
import threading
import warnings

_FILE = "<filter>"
_lock = threading.RLock()  # before Python 3.11.8 and 3.12.2, two parses at once can raise SystemError
warnings.filterwarnings("ignore", module=_FILE)  # permanently, since `catch_warnings` is not thread-safe


def syntax_tree(text: str) -> ast.Module:
    with _lock:
        return ast.parse(text, _FILE)


def expression(text: str) -> ast.expr:
    with _lock:
        return ast.parse(text, _FILE, "eval").body


def symbols(text: str) -> symtable.SymbolTable:
    return symtable.symtable(text, _FILE, "exec")
