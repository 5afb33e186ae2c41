"""These sources are only ever traced. None of them is executed."""

import pytest

from ke.errors import Refused
from tests.ke.language.snippets import SYSTEM, lines
from tests.problems import trace


def table(text):
    """A row is a line of code, with part of the reason as its comment."""
    return [row.split("  # ") for row in lines(text)]


def in_filter(code, condition="True"):
    """The code is on line 3."""
    return f"def approximate(F, H, Q, R, x, P, z):\n    if {condition}:\n        {code}\n    return x, P\n"


IN_THE_TEXT = table("""
    open("notes.txt", "w")  # `open` is not allowed
    np.save("notes", x)  # `numpy.save` is not supported
    np.loadtxt("notes.txt")  # `numpy.loadtxt` is not supported
    x.tofile("notes")  # attribute `tofile`
    import os  # import of `os`
    import socket  # import of `socket`
    from urllib.request import urlopen  # import of `urllib.request.urlopen`
    from . import sibling  # not allowed
    import builtins  # not allowed
    import scipy.io  # `scipy.io` is not supported
    __import__("os")  # not allowed
    eval("1")  # `eval` is not allowed
    exec("pass")  # `exec` is not allowed
    getattr(x, "T")  # `getattr` is not allowed
    globals()  # `globals` is not allowed
    x.__class__  # dunder attribute `__class__`
    x.__init__()  # dunder attribute `__init__`
    (v for v in x).gi_frame  # attribute `gi_frame`
    "{0.T}".format(x)  # attribute `format`
    import operator; operator.attrgetter("__class__")  # attrgetter takes one plain name
    alias = np  # can only be used as `np.name`
    np.pi = 3  # can only be used as `np.name`
    np.random.normal()  # must be deterministic
    import random  # must be deterministic
    from numpy.random import default_rng  # must be deterministic
    import time  # import of `time`
    while True: pass  # endless
    for _ in range(10**9): x = x + 1  # too long
    np.zeros((10**5, 10**5))  # too large
    np.eye(1000)  # too large
    np.ones(10**10**10)  # too large
    yield x  # `yield`
    1j * x  # complex
    np.float32(1)  # `numpy.float32` is not supported
    missing + 1  # `missing` is not defined
    break  # outside a loop
    x = = 1  # syntax error
""")

WHEN_TRACED = table("""
    x @ z  # shapes (4,) and (2,)
    x + z  # broadcast
    x[4]  # out of bounds
    a, b = x  # cannot unpack 4 values into 2
    bool(x)  # ambiguous
    float(x[:1])  # expected one number
    later + 1; later = 1  # before it has a value
    np.sum(x, nonsense=1)  # does not take these arguments
    np.zeros(2, dtype="float32")  # supported dtypes
    k = np.arange(4); k += x  # does not fit in place
    v = np.array([max(0, x[0])]); v[0] = 0.5  # integers on some data
    np.reciprocal(max(2, x[0]))  # integers on some data
    np.array([max(2, x[0])]) ** -1  # may hold integers
    round(np.where(x[0], 1, 2))  # use np.round
    np.diag(P)[0] = 1  # read-only
    (P.T * 2).ravel()[1] = 1  # a view or a copy
    S = P.T * 2; v = S.ravel(); S[0, 1] = 0; v + 1  # its source has changed
    P[P > 0]  # shape that depends on the data
    np.arange(x[0])  # must not depend on the data
    {x[0]: 1}  # must not depend on the data
    (x > 0) - (x > 1)  # subtract of booleans
    float(x[0]).sum()  # Python number
    max(x[0], 0.0)[None]  # Python number
    (1, 2)[x[0] > 0]  # not an index
    np.vstack(row for row in P)  # not an iterator
    np.array({1: 2}.values())  # expected a number or an array
    pairs = zip(x, x); list(pairs); list(pairs)  # second time
    x[0] is x[1]  # not by `is`
    isinstance(max(0, x[0]), float)  # depends on the data
    np.errstate(all="raise")  # ignored or warned
    import warnings; warnings.simplefilter("error")  # only be ignored
    np.array([2]) ** 70  # overflows
    (-8.0) ** 0.5  # complex
""")

TOO_LARGE = table("""
    while len(x): x = x + 1  # too much work
    for _ in range(len(x) ** 20): pass  # too much work
    again = lambda v: again(v); again(x)  # nest
    np.zeros(len(x) ** 20)  # too large
    np.outer(np.ones(4000), np.ones(4000))  # too large
    np.ones((1, 4000))[np.zeros(4000, dtype=int)] = 1  # too large
    [0] * 10**10  # too large
    9**9**9  # too large
    v = [3]; [v.append(v[-1] * v[-1]) for _ in range(99)]  # too large
    import itertools; sum(itertools.count())  # too much work
    sorted([0] * 4000)  # too much work
    np.linalg.matrix_power(P, 10**9)  # too much work
    [v for v in np.outer(P, P).flat if v > 0]  # too much work
""")


def assert_refused(source, line, reason):
    with pytest.raises(Refused) as caught:
        trace(source, SYSTEM)
    assert reason in caught.value.reason
    assert caught.value.line == line


@pytest.mark.parametrize("condition", ["True", "False"])
@pytest.mark.parametrize(("code", "reason"), IN_THE_TEXT)
def test_the_text_is_refused_whether_or_not_it_is_reached(code, reason, condition):
    assert_refused(in_filter(code, condition), 3, reason)


@pytest.mark.parametrize(("code", "reason"), WHEN_TRACED)
def test_what_cannot_be_traced_faithfully_is_refused(code, reason):
    assert_refused(in_filter(code), 3, reason)


@pytest.mark.parametrize(("code", "reason"), TOO_LARGE)
def test_a_limit_holds_even_in_a_branch_that_no_data_takes(code, reason):
    assert_refused(in_filter(code, "abs(x[0]) < 0"), 3, reason)


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("#" * 30_001, "longer than"),
        ("x = " + "-" * 20_000 + "1", "deeply"),
        ("x = " + "1+" * 2_000 + "1", "deeply"),
        ("x = [" + "1," * 13_000 + "]", "syntax nodes"),
        ("x = 1\0", "null|not Python"),
        ("x = '\ud800'", "not Python"),
        ("# coding: utf-7\n", "UTF-8"),
        ("", "no function"),
    ],
    ids=range(8),
)
def test_a_broken_text_is_refused(source, reason):
    with pytest.raises(Refused, match=reason):
        trace(source, SYSTEM)
