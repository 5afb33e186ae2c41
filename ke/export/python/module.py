"""The NumPy export: the filter, its constants, and copies of the harness and the tracker that `ke.load` uses."""

import ast
import functools
import inspect
import re
import warnings
from pathlib import Path
from types import ModuleType

from ke.errors import Refused
from ke.export.constants import constants
from ke.export.listing import Listing, listings
from ke.export.python import literals
from ke.export.python.embedding import embedded, needs_scipy, postpones_annotations, words
from ke.export.python.translation import STAND_INS, Translation
from ke.export.sample import Sample
from ke.export.text import printable, prose, render, source_lines
from ke.filters import protocol as harness
from ke.filters import tracker
from ke.filters.fitted import Fitted
from ke.language import checks

# These warn in a way that np.errstate does not stop. The other way is not safe in threads, so it is only used for them.
_WARNS = re.compile(r"warnings|nan(mean|median|std|var|max|min)|mean|average|median|std|var|cov|corrcoef|polyfit")


def numpy_module(fitted: Fitted, about: list[str]) -> tuple[str, list[str]]:
    """The file's text, with `about` as a comment, and what its user should know."""
    tree, step, sample = checks.parse(fitted.source), Listing(fitted), Sample(fitted)
    fill = functools.partial(
        render,
        Path(__file__).with_name("module.py.jinja").read_text(encoding="utf-8"),
        **{name: literals.array(values) for name, values in constants(fitted).items()},
        about=prose(about),
        task=fitted.task,
        dt=literals.number(fitted.system.dt),
        n=fitted.system.n,
        m=fitted.system.m,
        doppler=bool(fitted.system.doppler),
        kinematic=fitted.system.kinematic,
        memory_size=step.memory_size,
        remembers=step.remembers,
        h_fun=step.parameters[1] == "h_fun",
        postponed=postpones_annotations(tree),
        warns=any(map(_WARNS.fullmatch, words(tree))),
        two_steps=False,
        harness=_definitions(harness),
        tracker=_definitions(tracker),
        measurements=literals.array(sample.measurements),
        estimate=literals.array(sample.estimate),
        tolerance=sample.tolerance,
        source=[repr(line) for line in fitted.source.splitlines(keepends=True)],
    )
    with warnings.catch_warnings(action="ignore"):  # Python's remarks on the source's style
        code = embedded(fitted.source, tree, fill(code=""))
        if code is not None and _compiles(text := fill(code=code.rstrip("\n"))):
            return text, []
    even, uneven = listings(fitted)
    cause = "needs SciPy" if needs_scipy(tree) else "cannot share a file with other code"
    text = fill(
        code=_translated(fitted.source, cause, even, uneven),
        kinematic=uneven is not None,
        two_steps=uneven not in (even, None),
        h_fun=False,
        postponed=False,
        warns=False,
    )
    if not _compiles(text):
        raise Refused("this filter cannot be written as a Python file")
    return text, [f"The filter's source {cause}, so the file holds a translation into plain NumPy."]


def _translated(source: str, cause: str, even: Listing, uneven: Listing | None) -> str:
    original = [f"# {n:>3}  {printable(line)}".rstrip() for n, line in enumerate(source_lines(source.rstrip()), 1)]
    functions = [Translation(even, "approximate").text]
    if uneven is not None and uneven is not even:
        functions.append(Translation(uneven, "approximate_at_any_dt").text)
    used = words(*map(ast.parse, functions))
    functions += [inspect.getsource(function) for name, function in STAND_INS.items() if name in used]
    note = f"# This source {cause}. The translation below computes both sides of each branch, and then picks one."
    return "\n\n".join(["\n".join([note, "#", *original, ""]), *functions]).rstrip("\n")


def _definitions(module: ModuleType) -> str:
    """What follows its imports."""
    text = inspect.getsource(module)
    imports = [node for node in ast.parse(text).body if isinstance(node, (ast.Import, ast.ImportFrom))]
    return "\n".join(source_lines(text)[imports[-1].end_lineno :]).strip("\n")


def _compiles(text: str) -> bool:
    """This runs none of it."""
    try:
        compile(text, "export", "exec", dont_inherit=True)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return False
    return True
