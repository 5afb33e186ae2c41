"""Runs the language's test snippets as generated C and NumPy, against their graphs."""

import ctypes
import functools
import warnings
from types import SimpleNamespace

import numpy as np

from ke.export.c import syntax
from ke.export.c.function import Function
from ke.export.c.header import _helpers
from ke.export.listing import Listing
from ke.export.python import stand_ins
from ke.export.python.prepared import Prepared
from ke.export.python.translation import Translation
from ke.filters.fitted import Fitted
from tests.ke.export.compiled import build
from tests.ke.export.test_c_library import START
from tests.ke.language.snippets import INPUTS, MEMORY, NOISE, ORDINARY, SYSTEM, as_filter, run_graph
from tests.problems import trace

PARAMETERS = ["x", "P", "memory", "z", "R", "Q"]
SETUP = {"F": np.array(SYSTEM.F, float), "H": np.array(SYSTEM.H, float), "Q": NOISE.Q.numpy()}
CALLS = [[*row, NOISE.R.numpy(), NOISE.Q.numpy()] for row in zip(*INPUTS, strict=True)][:ORDINARY]


class Snippet:
    def __init__(self, text):
        source = as_filter(text)
        self.text, self.listing = text, Listing.of(Fitted(source, NOISE, SYSTEM, "se", MEMORY), "step")
        self.memories, self.hazards = run_graph(trace(source, SYSTEM, MEMORY))

    def compare(self, run):
        """`run` gives the memory, or the reason of a failure."""
        for arguments, memory, hazards in zip(CALLS, self.memories, self.hazards, strict=False):
            result = run(*arguments)
            if hazards:
                assert hazards[0].reason in result, self.text
            else:
                np.testing.assert_allclose(result, memory, rtol=1e-9, atol=1e-11, err_msg=self.text)

    def check_numpy(self):
        namespace = vars(stand_ins) | {"FilterFailed": ArithmeticError, "Setup": None, "Callable": None}
        exec(Translation(self.listing, "approximate", PARAMETERS).text, namespace)
        exec(Prepared(self.listing, "prepared", SETUP).text, namespace)
        usual = namespace["prepared"](SimpleNamespace(**SETUP))

        def run(function, *arguments):
            try:
                with warnings.catch_warnings(action="ignore"):
                    return function(*arguments)[2]
            except ArithmeticError as error:
                return str(error)

        self.compare(functools.partial(run, namespace["approximate"]))
        self.compare(lambda x, P, memory, z, R, Q: run(usual, x, P, memory, {"z": z, "R": R}))


def compiled(folder, snippets, flags=("-O0",), **options):
    """For each snippet, a function to compare."""
    failures = []
    code = "\n".join(Function(item.listing, "ke", f"f{i}", failures).text for i, item in enumerate(snippets))
    types = f"typedef struct {{ double x[4], P[16], memory[{MEMORY}]; }} ke_belief;\n"
    types += "typedef struct { double z[2], R[4]; } ke_row;\n"
    types += f"const double ke_Q[16] = {syntax.table(NOISE.Q.numpy())};\n"
    code = START + types + _helpers(code, "ke") + "\n" + code.replace("static inline ", "") + "\n"
    library = ctypes.CDLL(str(build(folder, code, [*flags, "-shared", "-fPIC"], **options)))

    def function(i):
        def run(*arguments):
            belief = np.empty(20 + MEMORY)
            last, row = (np.concatenate([a.ravel() for a in part]) for part in (arguments[:3], arguments[3:5]))
            code = library[f"ke_f{i}"](belief.ctypes, last.ctypes, row.ctypes)
            return failures[code - 1] if code else belief[20:]

        return run

    return [function(i) for i in range(len(snippets))]
