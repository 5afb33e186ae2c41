import ast

import pytest

from ke.language.library.registry import ATTRIBUTES, LIBRARY, METHODS
from ke.language.objects import Module
from tests.ke.language.numpy_table import NUMPY
from tests.ke.language.python_table import PYTHON, SCIPY
from tests.ke.language.snippets import assert_as_numpy

TABLE = NUMPY + SCIPY + PYTHON


@pytest.mark.parametrize("snippet", TABLE, ids=lambda snippet: " ".join(snippet.split())[:60])
def test_the_library_gives_the_values_shapes_and_types_of_the_real_one(snippet):
    assert_as_numpy(snippet, typed=True)


def test_the_table_uses_every_entry_of_the_library():
    nodes = [node for snippet in TABLE for node in ast.walk(ast.parse(snippet))]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    paths = {ast.unparse(node).replace("np.", "numpy.", 1) for node in attributes}
    paths |= {f"builtins.{node.id}" for node in nodes if isinstance(node, ast.Name)}
    entries = {path for path, value in LIBRARY.items() if not isinstance(value, Module)}
    assert entries - paths == {"__future__.annotations"}  # it must open a file, so the contract's tests have it
    on_values = {node.attr for node in attributes if ast.unparse(node.value) not in ("np", *LIBRARY)}
    assert {name for _, name in METHODS | ATTRIBUTES} - on_values == set()
