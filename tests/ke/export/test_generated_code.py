"""The language's own test snippets, as generated C and NumPy."""

import pytest

from tests.ke.export.compiled import needs_compiler
from tests.ke.export.snippets import Snippet, compiled
from tests.ke.language.test_library import TABLE
from tests.ke.language.test_semantics import BRANCHES, EXCEPTIONS, VIEWS


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("share", range(4))
def test_generated_code_means_what_the_graph_means(tmp_path, share):
    texts = (TABLE + BRANCHES + VIEWS + EXCEPTIONS)[share::4]
    snippets = list(map(Snippet, texts))
    for snippet, function in zip(snippets, compiled(tmp_path, snippets), strict=True):
        snippet.check_numpy()
        snippet.compare(function)
