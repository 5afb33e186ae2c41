"""A share of the language's own test snippets, as generated C and NumPy."""

from tests.ke.export.compiled import needs_compiler
from tests.ke.export.snippets import Snippet, compiled
from tests.ke.language.test_library import TABLE
from tests.ke.language.test_semantics import BRANCHES, EXCEPTIONS, VIEWS


@needs_compiler
def test_generated_code_means_what_the_graph_means(tmp_path):
    texts = TABLE[::16] + (BRANCHES + VIEWS)[::8] + [text for text in EXCEPTIONS if "finally" in text]
    snippets = list(map(Snippet, texts))
    for snippet, function in zip(snippets, compiled(tmp_path, snippets), strict=True):
        snippet.check_numpy()
        snippet.compare(function)
