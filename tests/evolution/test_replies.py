import ast
import json
import random
import textwrap
import time

import pytest

from evolution.replies import extract_sources

NUMPY = "import numpy as np\n"


def step(value="x", name="approximate", parameters="F, H, Q, R, x, P, z"):
    return f"def {name}({parameters}):\n    x = {value}\n    return x, P\n"


def helper(value, name="gain"):
    return f"def {name}(y):\n    return {value}\n"


def fenced(*parts):
    return "```python\n" + "\n".join(parts) + "```\n"


def module(*parts):
    return "\n\n".join(parts)


A, B, DRAFT = step("x + 1"), step("x + 2"), step("x + 3")


@pytest.mark.parametrize(
    "reply",
    [
        fenced(A, B),
        A + B,
        f"Here's one:\n{fenced(A)}It's good, as K = P H^T S^-1 (roughly.\nif you like, another:\n{fenced(B)}Done.",
        f"First:\n\n{A}\nAnd the second (it's better):\n\n{B}\nThat is all.",
        f"{fenced(A)}```python\n{B}",
        f"1. One:\n{textwrap.indent(fenced(A), '   ')}2. Two:\n{textwrap.indent(fenced(B), '      ')}",
        f"for example:\n\n{textwrap.indent(A + B, '    ')}",
        f"~~~py\n{A}~~~\n```\n{B.rstrip()}```",
        fenced(A, B).replace("\n", "\r\n").replace("    ", "\t"),
        fenced("# Variant 1\n" + A, "# Variant 2\n" + B),
        f"<think>{fenced(DRAFT)}</think>{fenced(A, B)}",
        f"Let me see.\n{fenced(DRAFT)}</think>\n{fenced(A, B)}",
        f"{fenced(A, B)}<think>{fenced(DRAFT)}",
        fenced(A, B, A) + fenced(step("x + 2", "approximate_2")),
        fenced(step("x + 1", "approximate_1"), step("x + 2", "approximate_v2")),
        fenced(step("x + 1", "robust"), helper(1), step("x + 2", "adaptive")),
        fenced(A, step("(x +"), B),
        fenced(A, step('"""x'), B),
        fenced(A, step("x\0"), step(parameters="F, H, Q, R, x, x, z"), B),
        fenced(A, step("(" * 500 + "x" + ")" * 500), step("-" * 20_000 + "x"), step("x+" * 20_000 + "x"), B),
    ],
    ids=range(20),
)
def test_finds_both_functions(reply):
    assert extract_sources(reply) == [A, B]


def test_reasoning_that_was_cut_has_no_answer():
    assert extract_sources(f"<think>{fenced(DRAFT)} but wait", cut=True) == []


def test_a_cut_function_is_dropped_wherever_the_cut_falls():
    second = step("x + 2", parameters="F, H, Q, R, x, P, z, memory").replace("x, P\n", "x, P, memory\n")
    for length in range(1, len(second) + 1):
        assert extract_sources(f"```python\n{A}\n{second[:length]}", cut=True) == [A]
    assert extract_sources(fenced(A, second) + "These two", cut=True) == [A, second]


def test_a_cut_or_broken_helper_is_not_replaced_by_another_variants():
    first, second = step("gain(x)"), step("2 * gain(x)")
    expected = [module(helper(1), first), second]
    assert extract_sources(first + helper(1) + second + helper(25)[:-2], cut=True) == expected
    assert extract_sources(helper(1) + first + helper("2 +") + second) == expected


def test_unindented_lines_inside_a_function_stay_in_it():
    source = 'def approximate(\n    F, H, Q, R, x, P, z\n):\n    """One\ntwo \\d\n"""\n# why\n    w = [\n1,\n2]\n'
    source += "    return x, P  # done\n"
    assert extract_sources(fenced(source, B)) == [source, B]


def test_a_source_carries_only_what_it_uses():
    box = "class Box:\n    def get(self):\n        return inv(LIMIT)\n"
    gain = helper("Box().get() + scipy.linalg.det(y)")
    reply = fenced("import os, math\nimport scipy.linalg\nimport scipy.stats\nfrom numpy.linalg import inv, det\n")
    reply += fenced("BASE = 2\nLIMIT = BASE * math.pi\nUNUSED = 3\n", box, step("gain(x)"), helper(0, "spare"))
    reply += fenced(gain, "x = [1]\nP = [2]\ny = 3\nprint(approximate(1, 2, 3, 4, x, P, y))\n")
    imports = "import math\nimport scipy.linalg\nfrom numpy.linalg import inv\n"
    assert extract_sources(reply) == [
        module(imports, "BASE = 2\n", "LIMIT = BASE * math.pi\n", box, gain, step("gain(x)"))
    ]


def test_demo_code_never_defines_a_name():
    demo = 'if __name__ == "__main__":\n    dt = 1\n\nfor w in [1]:\n    approximate(w)\n'
    runner = "def run(F, H, Q, R, x, P, zs):\n    for z in zs:\n        x, P = approximate(F, H, Q, R, x, P, z)\n"
    assert extract_sources(fenced(step("dt * w"), demo, runner)) == [step("dt * w")]


@pytest.mark.parametrize(
    "layout",
    ["{h1}{f1}{h2}{f2}", "{f1}{h1}{f2}{h2}", "{f1}{h1}|{h2}{f2}", "{h1}{f1}|{f2}{h2}", "{h1}|{f1}|{h2}|{f2}"],
)
@pytest.mark.parametrize("start", ["", A])
def test_each_variant_gets_its_own_helper(layout, start):
    parts = {"h1": helper(1), "f1": step("gain(x)"), "h2": helper(2), "f2": step("-gain(x)")}
    reply = "".join(fenced(part) for part in (start + layout.format(**parts)).split("|"))
    assert extract_sources(reply)[-2:] == [module(helper(1), parts["f1"]), module(helper(2), parts["f2"])]


def test_a_variant_without_its_own_helper_uses_the_last_one_written():
    reply = step("gain(x)") + helper(1) + step("-gain(x)") + step("+gain(x)") + helper(2)
    assert extract_sources(reply)[1] == module(helper(1), step("-gain(x)"))


def test_a_shared_helper_sees_each_variants_constant():
    gain, use = helper("K * y"), step("gain(x)")
    assert extract_sources(f"{gain}K = 1\n{use}K = 2\n{use}") == [module(gain, f"K = {k}\n", use) for k in (1, 2)]


def test_an_amended_constant_keeps_every_step():
    lines, use = ["W = np.ones(2)\n", "W[0] = 2\n", "W *= 3\n"], step("W * x")
    for reply in "".join(lines) + use, use + "".join(lines):
        assert extract_sources(reply) == [module(NUMPY, *lines, use)]


def test_numpy_is_imported_once_if_used():
    use = step("np.abs(x)")
    assert extract_sources(use) == extract_sources(NUMPY + use) == [module(NUMPY, use)]
    assert extract_sources(NUMPY + A) == [A]


def test_a_helper_with_seven_parameters_is_no_filter():
    core, use = step(name="kalman"), step("kalman(F, H, Q, R, x, P, z)[0]")
    assert extract_sources(core + use) == [module(core, use)]


def test_a_variant_may_call_the_original():
    reply = A + step("approximate(F, H, Q, R, x, P, z)[0]", "approximate_v2")
    renamed = module(step("x + 1", "base_approximate"), step("base_approximate(F, H, Q, R, x, P, z)[0]"))
    assert extract_sources(reply) == [A, renamed]


@pytest.mark.parametrize(
    "source",
    [
        step(parameters="F, H, x, P"),
        step("nowhere"),
        module("import os\n", step("os.getpid()")),
        module("from numpy import *\n", step("tanh(x)")),
        module("from numba import njit\n", "@njit\n" + A),
        module("try:\n    import cupy as xp\nexcept ImportError:\n    xp = None\n", step("xp.abs(x)")),
    ],
)
def test_a_whole_but_wrong_function_is_left_to_the_checker(source):
    assert extract_sources(fenced(source)) == [source]


def test_nothing_is_run(tmp_path):
    mark = tmp_path / "mark"
    assert extract_sources(f"K = open({str(mark)!r}, 'w')\n{step('K')}")
    assert not mark.exists()


@pytest.mark.parametrize(
    "junk",
    [
        "a" * 2_000_000,
        "a = (\n" * 100_000,
        "@a\n" * 100_000,
        "`" * 500_000,
        "<think>" * 100_000,
        "\ud800 = 1\nb = '\ud800'\n",
        "".join(" " * i + "if a:\n" for i in range(600)),
        "K = 1\n" + "K += 1\n" * 800 + step("K") * 5000,
        "".join(f"a{i}," for i in range(9000)) + "b = " + ",".join(f"a{i}.c" for i in range(9000)),
    ],
    ids=range(9),
)
def test_runaway_text_is_read_quickly(junk):
    start = time.process_time()
    assert extract_sources(fenced(A) + junk)[0] == A
    assert time.process_time() - start < 5


def test_damaged_text_gives_only_modules_that_parse():
    rng = random.Random(0)
    text = fenced(NUMPY, "K = 2\n", helper("K"), step("gain(np.abs(x))", "robust")) + "Or:\n" + fenced(A, B)
    found = 0
    for _ in range(500):
        pieces = list(text)
        for _ in range(4):
            pieces[rng.randrange(len(pieces))] = rng.choice(["", "\n", "\0", "\f", "\\", "(", '"""', "```", ";", "#"])
        for source in extract_sources("".join(pieces), cut=rng.random() < 0.5):
            assert ast.parse(source).body[-1].name == "approximate"
            found += 1
    assert found > 300


def test_real_replies(shared):
    records = [json.loads(line) for line in (shared / "replies.jsonl").read_text().splitlines()]
    assert len(records) == 30
    for record in records:
        text = record["prefill"] + record["text"]
        written = ast.parse(text.replace("```python", "").replace("```", "")).body
        (source,) = extract_sources(text)
        functions = {ast.dump(node) for node in ast.parse(source).body if isinstance(node, ast.FunctionDef)}
        assert functions == {ast.dump(node) for node in written if isinstance(node, ast.FunctionDef)}
        assert source.count(NUMPY) == 1
        assert "randn" not in source


def test_sixty_filters_in_one_reply_come_out_as_they_do_alone(shared):
    sources = [json.loads(line)["source"] for line in (shared / "candidates.jsonl").read_text().splitlines()]
    alone = [found for source in sources for found in extract_sources(source)]
    assert len(alone) == len(sources)
    assert extract_sources("Next:\n".join(map(fenced, sources))) == alone
