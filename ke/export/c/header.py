"""The C export: the interface, the constants, the helpers that are needed, the protocol's functions and a tracker."""

import functools
import hashlib
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.export.c import syntax
from ke.export.c.function import Function
from ke.export.constants import constants
from ke.export.listing import Listing, step_listings
from ke.export.sample import Sample
from ke.export.text import prose, render, source_lines
from ke.export.writer import RESULTS
from ke.filters import geodetic
from ke.filters.fitted import Fitted
from ke.filters.tracing import Conditions, trace_definition
from ke.language.arrays import Array, Kind
from ke.language.trace import given

_FOLDER = Path(__file__).parent
_MOST_STACK = 4000  # kB; half of what a program usually has
# The sides up to which vectors get NumPy's signs. Past them LAPACK turns to another method, or rounding decides.
_SAME_SIGNS = {"eigh": 25, "svd": 25, "eig": 2}


def c_header(fitted: Fitted, about: list[str], name: str) -> tuple[str, list[str]]:
    """The header's text, with `about` as a comment, and what its user should know. Its names start with this one."""
    prefix, system, values = _prefix(name), fitted.system, constants(fitted)
    (listings, timed), sample = step_listings(fitted), Sample(fitted)
    notes = _notes(sample, listings["step_usual"], system.kinematic and not timed)
    others = ["start", "correct", "given_out", "taken_in", "pushed_back" if fitted.task == "se" else "begin"]
    listings |= {name: Listing.of(fitted, name, Conditions("any", timed)) for name in others}
    listings |= {name: _conversion(name, system.n) for name in ("metres", "degrees") if system.geodetic}
    failures: list[str] = []
    functions = [Function(listing, prefix, function, failures) for function, listing in listings.items()]
    side = max(system.n, system.m)
    shapes = [(side, side), *(shape for listing in listings.values() for shape in _matrices(listing))]
    work, memory_size = max(map(math.prod, shapes)), listings["start"].graph.output_shapes["memory"][0]
    # One function runs at a time. The tracker and the helpers hold up to this many more matrices at once.
    doubles = max(function.doubles for function in functions) + 10 * side**2 + 5 * memory_size + 10 * work
    stack = math.ceil(doubles * 8 / 1000) + 2
    if stack > _MOST_STACK:
        raise Refused(f"a step would need {stack} kB of stack in C, and the limit is {_MOST_STACK}: use --to numpy")
    fill = functools.partial(
        render,
        **{key: syntax.table(array) for key, array in values.items() if array.size},
        task=fitted.task,
        timed=timed,
        second=bool(fitted.second),
        k=system.k,
        places=tuple(map(int, system.geodetic)),
        constants=len(values["model"]),
        functions=[function.text for function in functions],
    )
    tracker = fill(
        _template("tracker.h.jinja", prefix),
        failures=list(map(syntax.string, failures)),
        steps=len(sample.measurements),
        measurements=syntax.table(sample.measurements, 4),
        inputs=system.k and syntax.table(sample.inputs, 4),
        estimate=syntax.table(sample.estimate, 4),
        tolerance=syntax.number(sample.tolerance),
    )
    code = "\n".join([*(function.text for function in functions), tracker])
    # Two filters in files of one name must clash, and not hide each other.
    digest = hashlib.sha256(f"{code}{[array.tolist() for array in values.values()]}".encode()).hexdigest()
    text = fill(
        _template("interface.h.jinja", prefix),
        about=list(map(syntax.harmless, prose([*about, *notes]))),
        source=_numbered(fitted.source),
        model_source=system.model and _numbered(fitted.model_source),
        digest=digest[:8].upper(),
        stack=stack,
        n=system.n,
        m=system.m,
        dt=syntax.number(system.dt),
        memory_size=memory_size,
        work=work,
        side=max(map(max, shapes)),
        helpers=_helpers(code, prefix),
        tracker=tracker,
    )
    return text, [f"Its functions are {prefix}_reset, {prefix}_step, {prefix}_predict and {prefix}_update.", *notes]


def _conversion(name: str, n: int) -> Listing:
    """It takes and gives the two coordinates as the start of a belief's x."""

    def padded(coordinates: Any) -> dict[str, Any]:
        return {"x": Array.of(np.resize(coordinates.refs, n), Kind.FLOAT)}

    return Listing(trace_definition(geodetic, name, lambda: [given("x", (n,)), given("origin", (2,))], padded))


def _numbered(source: str) -> list[str]:
    return [syntax.harmless(f"{number:>4}  {line}") for number, line in enumerate(source_lines(source.rstrip()), 1)]


def _prefix(name: str) -> str:
    plain = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")
    return plain if plain[:1].isalpha() else f"filter_{plain}".rstrip("_")


def _template(name: str, prefix: str) -> str:
    text = (_FOLDER / name).read_text(encoding="utf-8")
    return re.sub(r"\b(ke|KE)_", lambda found: f"{prefix if found[1] == 'ke' else prefix.upper()}_", text)


def _helpers(code: str, prefix: str) -> str:
    """Those that the code uses. In the library each is a paragraph, and uses only earlier ones."""
    library = "\n".join(_template(f"library/{path.name}", prefix) for path in sorted(_FOLDER.glob("library/*.h")))
    used, chosen = set(re.findall(r"\w+", code)), []
    for paragraph in reversed(library.strip().split("\n\n")):
        names = re.findall(rf"\b{prefix}_[a-z]\w*(?=[(;])", paragraph)
        if names[0] in used:
            used.update(re.findall(r"\w+", paragraph))
            chosen.append(paragraph)
    return "\n\n".join(reversed(chosen))


def _matrices(listing: Listing) -> list[tuple[int, ...]]:
    """The shapes that the helpers need room for."""
    shapes = []
    for operation in listing.operations:
        if operation.op in (*RESULTS, "det"):
            shapes.append(operation.operands[0].shape[-2:])
        if operation.op == "svd":
            shapes += [operation.results[part].shape[-2:] for part in (0, 2)]
    return shapes


def _notes(sample: Sample, step: Listing, needs_its_dt: bool) -> list[str]:
    notes = ["This filter needs to know F's values, so it cannot follow another dt."] if needs_its_dt else []
    for op, side in sample.sign_dependence(step.graph):
        cause = f"depends on the signs of the vectors from {op} of a matrix of side {side}"
        if side > _SAME_SIGNS[op]:
            raise Refused(f"the filter {cause}, which C repeats up to side {_SAME_SIGNS[op]} only: use --to numpy")
        notes.append(f"This filter {cause}. They are NumPy's unless rounding decides them, so compare on your data.")
    return notes
