"""A short, seeded run of the fuzzer, and the kinds of text that once broke something. None is executed."""

import ast
import random
from collections import Counter

import pytest

from evolution import replies
from evolution.syntax.program import Program
from evolution.syntax.simplify import departures
from evolution.syntax.tidy import renumbered
from ke.errors import Refused
from tests.evolution.asking import PROBLEM
from tests.fuzzing import fuzz, targets
from tests.problems import kalman_with, trace


@pytest.mark.slow
def test_every_text_is_accepted_or_refused():
    verdicts = Counter()
    for target, text in fuzz.cases(0, 100):
        try:
            verdicts[fuzz.verdict(target, text)] += 1
        except Exception as error:
            error.add_note(f"The text: {text!a}")
            raise
    assert min(verdicts[name] for name in ("filters", "no filter", "refused", "ran")) >= 3


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("v = x" + " + 1.5" * 400, "nests too deeply"),
        ("import operator; operator.add(x)", "does not take these arguments"),
        (f"raise ValueError('one\\ntwo \\x1b[2J{'long' * 500}')", "ValueError"),
        ("{}['one\\ntwo \\x1b[2J \\ud800']", "KeyError"),
    ],
    ids=["deep", "arguments", "raised", "quoted"],
)
def test_a_reason_is_one_short_printable_line(line, reason):
    with pytest.raises(Refused, match=reason) as caught:
        trace(kalman_with(line), PROBLEM.system, task="se")
    assert caught.value.reason.isprintable() and len(caught.value.reason) <= 300


@pytest.mark.parametrize(
    "source",
    [
        kalman_with("in_2 = 1 + 0.1 * x[0] ** 2", "R = R * in_2"),
        kalman_with("f_2 = 1 + 0.1 * x[0] ** 2", "R = R * f_2", "note = f'{1}\\n'"),
        kalman_with("w = 1 + 0.1 * x[0] ** 2", "R = R * (0.1 + w) * (1 + w)"),
        kalman_with("'return (x, P)'", "note = f\"{'\x07'}\""),
        kalman_with("memory[0:1000000000000] = 1").replace("z):", "z, memory):").rstrip() + ", memory\n",
        kalman_with() + "old = approximate\ndef approximate(): return 0\napproximate = old\n",
    ],
    ids=["keyword", "prefix", "part of a number", "strings", "long slice", "redefined"],
)
def test_an_odd_filter_can_be_a_parent(source):
    assert targets.evaluate_source(source, random.Random(0)) == "ran"
    for text in [renumbered(source), *(part.removed_from(source) for part in departures(source))]:
        ast.parse(text)


def test_writing_a_program_back_leaves_its_strings_alone():
    assert (
        "'return (x, P)'"
        in Program("def approximate(F, H, Q, R, x, P, z):\n 'return (x, P)'.strip\n return x, P").text()
    )


@pytest.mark.parametrize(
    "junk", ["x = (\n", "else: a = 1\n", "x = (\n" + "  1,\n" * 2000], ids=["open", "else", "long"]
)
def test_the_work_on_a_runaway_reply_is_bounded(monkeypatch, junk):
    parsed, parse = [], replies.syntax_tree
    monkeypatch.setattr(replies, "syntax_tree", lambda text: parsed.append(len(text)) or parse(text))
    monkeypatch.setattr(replies, "MAX_PARSED", 50_000)
    assert len(replies.extract_sources(f"```\n{kalman_with()}```\n" + junk * (40_000 // len(junk)))) == 1
    assert 50_000 < sum(parsed) < 100_000
