"""The NumPy export: the filter, its constants, and copies of the protocol and the tracker that `ke.load` uses."""

import ast
import contextlib
import functools
import inspect
import re
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

from ke.errors import Refused
from ke.export.constants import constants
from ke.export.listing import Listing, step_listings
from ke.export.python import literals
from ke.export.python.embedding import embedded, needs_scipy, postpones_annotations, words
from ke.export.python.prepared import Prepared
from ke.export.python.translation import STAND_INS, Translation
from ke.export.sample import Sample
from ke.export.text import printable, prose, render, source_lines
from ke.filters import geodetic, protocol, tracker
from ke.filters.fitted import Fitted
from ke.filters.model import MEASURED, SIGNATURES
from ke.filters.parameters import second_size
from ke.filters.tracing import Conditions, Seen, setup_values, signature
from ke.language import checks, helpers
from ke.language.parsing import syntax_tree

# These warn in a way that np.errstate does not stop. The other way is not safe in threads, so it is only used for them.
_WARNS = re.compile(r"warnings|nan(mean|median|std|var|max|min)|mean|average|median|std|var|cov|corrcoef|polyfit")
# The calls that most rows make, by the name of their translation: the protocol's function, and the channels seen.
_USUAL_CALLS: dict[str, tuple[str, Seen]] = {
    "step_usual": ("step", "all"),
    "step_coasting": ("step", "none"),
    "correct_usual": ("correct", "all"),
    "estimate_out": ("given_state", "all"),
    "covariance_out": ("given_out", "all"),
}
_MOST_OPERATIONS = 300  # a longer translation is hard to read, and hardly faster than its source


def numpy_module(fitted: Fitted, about: list[str]) -> tuple[str, list[str]]:
    """The file's text, with `about` as a comment, and what its user should know."""
    tree, system, sample = checks.parse(fitted.source), fitted.system, Sample(fitted)
    if source := helpers.inlined(fitted.source):
        tree = syntax_tree(source)
    taken, model = signature(fitted.source, system), _model_functions(fitted)
    values = setup_values(system) | constants(fitted)
    setup = {name: value for name, value in values.items() if name not in ("R", "P0")}  # a call brings these
    usual = _usual_listings(fitted)
    fill = functools.partial(
        render,
        Path(__file__).with_name("module.py.jinja").read_text(encoding="utf-8"),
        values={name: literals.value(value) for name, value in values.items()},
        about=prose(about),
        task=fitted.task,
        system=system,
        inputs=repr(tuple(map(str, system.inputs))),
        kinematic=system.kinematic,
        memory_size=fitted.memory_size * taken.remembers,
        second_size=second_size(system.n) * bool(fitted.second),
        signature=taken,
        postponed=postpones_annotations(tree),
        warns=any(map(_WARNS.fullmatch, words(tree))),
        translated=False,
        model=model,
        model_source=_as_comment(fitted.model_source),
        calls=_USUAL_CALLS,
        protocol=_definitions(protocol),
        tracker=_definitions(tracker),
        geodetic=system.geodetic and _definitions(geodetic),
        places=tuple(map(int, system.geodetic)),
        measurements=literals.array(sample.measurements),
        sample_inputs=system.k and literals.array(sample.inputs),
        estimate=literals.array(sample.estimate),
        tolerance=sample.tolerance,
        source=[repr(line) for line in fitted.source.splitlines(keepends=True)],
    )

    def generated(listings: dict[str, Listing]) -> dict[str, Any]:
        texts = {name: Prepared(listing, name, setup).text for name, listing in listings.items()}
        return {"generated": texts, "stand_ins": _stand_ins([*texts.values(), *model.values()])}

    with warnings.catch_warnings(action="ignore"):  # Python's remarks on the source's style
        short = generated(usual)
        code = embedded(source, tree, fill(code="", **short)) if source else None
        if code is not None and _compiles(text := fill(code=code.rstrip("\n"), **short)):
            return text, []
    listings, timed = step_listings(fitted)
    cause = "needs SciPy" if needs_scipy(tree) else "cannot share a file with other code"
    note = f"# This source {cause}. The translations below compute both sides of each branch, and then pick one."
    text = fill(
        code=f"{note}\n#\n{_as_comment(fitted.source)}",
        **generated(listings | usual),
        kinematic=timed,
        translated=True,
        postponed=False,
        warns=False,
    )
    if not _compiles(text):
        raise Refused("this filter cannot be written as a Python file")
    return text, [f"The filter's source {cause}, so the file holds a translation into plain NumPy."]


def _usual_listings(fitted: Fitted) -> dict[str, Listing]:
    """Those that are worth having. The protocol as it is written serves for the others."""
    listings = {}
    for name, (function, seen) in _USUAL_CALLS.items():
        with contextlib.suppress(Refused):
            listings[name] = Listing.of(fitted, function, Conditions(seen))
    return {name: listing for name, listing in listings.items() if len(listing.operations) <= _MOST_OPERATIONS}


def _model_functions(fitted: Fitted) -> dict[str, str]:
    """By their names in the protocol's setup."""
    model, functions = fitted.system.traced_model, {}
    for suffix, graphs in ("", model.graphs), ("_jacobian", model.jacobians):
        for name, graph in graphs.items():
            if graph is model.graphs.get(MEASURED) and "z" not in graph.inputs:  # it equals `sensor`
                continue
            parameters = [*SIGNATURES.get(name, ("x", "u", "z")), "model"]
            functions[name + suffix] = Translation(Listing(graph), f"model_{name}{suffix}", parameters).text
    return functions


def _as_comment(source: str) -> str:
    return "\n".join(f"# {n:>3}  {printable(line)}".rstrip() for n, line in enumerate(source_lines(source.rstrip()), 1))


def _stand_ins(functions: list[str]) -> list[str]:
    used = words(*map(ast.parse, functions))
    texts = {name: inspect.getsource(function) for name, function in STAND_INS.items()}
    used |= words(*(ast.parse(text) for name, text in texts.items() if name in used))
    return [text for name, text in texts.items() if name in used]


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
