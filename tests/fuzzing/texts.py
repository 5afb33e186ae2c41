"""Sources and replies for the fuzzer: written from a grammar, or made by damaging good ones. None is executed."""

import ast
import inspect
import re
import textwrap

from ke.filters.kalman import KALMAN_STEP
from ke.language.library.registry import ATTRIBUTES, LIBRARY, METHODS
from ke.language.objects import Module
from tests.ke.language.numpy_table import NUMPY
from tests.ke.language.programs import random_filter
from tests.ke.language.python_table import PYTHON, SCIPY
from tests.ke.language.snippets import MODULES, NAMES

_SNIPPETS = NUMPY + SCIPY + PYTHON
_FUNCTIONS = {
    re.sub(r"^numpy\.(?!typing)", "np.", path).removeprefix("builtins."): getattr(value, "function", None)
    for path, value in sorted(LIBRARY.items())
    if not isinstance(value, Module)
}
_MEMBERS = sorted({name for _, name in METHODS | ATTRIBUTES})
_VALUES = {**NAMES, "A": "P + F", "T": "np.stack([P, Q])", "holes": "np.where(P > 1, np.nan, P)", "v": "x", "w": "1.5"}
_ORDINARY = "x x P P z F H Q R a b p u k A T v w 0 1 2 -1 0.5 2.0 (a>0) (x>0) [a,b] (1,2) int(a>0) True None".split()
_ODD = """... "" "ij" () [] {} {1} {1:x} -0.0 1e308 1e999 1e-320 -7 64 4096 1000000000000
2**63 -2**63 10**70 np.nan np.inf holes
x[:0] P[:0] P[:,:0] P[:1,:1] x[None] k[0] np.array(a) np.ones(4096) np.eye(64) [[]] [x,z] [None] range(0) range(10**12)
slice(1) len float int bool np.sum (lambda*a:a) (lambda:0) iter(x) zip(x,z) itertools.count() ValueError f"{a}" é
'\\n' f"{'\x07'}" (x/0) (x*0) (P*0) (x*1e308) np.linalg.eig(P) approximate""".split()
_OPERATORS = "+ - * / @ ** // % < <= == != > and or & | ^ << >> in is".split()
_EXPRESSIONS = """<e>[<e>] | <e>[<e>, <e>] | <e>[<e>:<e>] | <e>[::<e>] | <e>[..., <e>] | (-<e>) | (not <e>) | (~<e>)
(<e> if <e> else <e>) | (<e> if a > 0 else <e>) | [<e>, <e>] | (<e>, *<e>) | {<e>: <e>} | {**<e>} | {<e>} | (w := <e>)
[<e> for v in <e>] | (<e> for v in <e> if <e>) | {v: <e> for v in <e>} | (lambda v, w=<e>: <e>)(<e>) | <e>(<e>)
(<e> < <e> < <e>) | f'{<e>:{<e>}}' | (<e>,) | (<e> ** (-0.5)) | (<e> ** (-2)).real | (1 + <e>)"""
_STATEMENTS = """v = <e> | v = <e> | w = <e> | x = x + 0.5 * <e> | P = P * <e> | v, w = <e> | v, *w = <e> | v = w = <e>
v = <e>, <e> | v[<e>] = <e> | x[<e>] = <e> | P[<e>, <e>] *= <e> | v += <e> | v: float = <e> | v: float | v.w = <e> | <e>
del v | del v[<e>] | assert <e> | raise <e> | raise ValueError | return <e> | return x, P | break | continue | pass
memory[0] = <e> | memory[1:3] += <e> | memory[0:<e>] = 1 | in_2 = 1 + <e> | w = 1 + <e>;v = 0.5 * w + <e>
nonlocal v | 'return (x, P)' | if <e>:<b> | if a > 0:<b>;else:<b>
for v in <e>:<b> | for w in range(3):<b>;else:<b> | while <e>:<b> | try:<b>;except <e>:<b> | try:<b>;finally:<b>
try:<b>;except Exception as w:<b>;else:<b> | with np.errstate(all='ignore'):<b> | with <e>:<b> | import math as w
def f(v, *w, k=<e>):<b>;v = f(<e>) | @<e>;def v(w):<b> | class C:<b>;v = C() | class C(<e>):<b>
match <e>:;    case 1 if <e>: pass;    case [v, _]: pass;    case w: pass"""
_PIECES = [*"\n\r\t\f\0\\()[]{}:;,.#'\"@*= ", "\ud800", "\u2028", "\x85", "\ufeff", "ﬁ", "²", '"""', "\\\n", "\n    "]
_MARKUP = ["```", "```python\n", "~~~", "<think>", "</think>", "\n\nHere is a = b:\n", "\n1. ", "\n> ", "\n@", "\ndef "]
_REDEFINITIONS = [f"old = approximate\ndef approximate({names}): return 0\napproximate = old" for names in ("", "*a")]
_NESTINGS = ["{} + 1.5", "-{}", "({})", "[{}]", "abs({})", "{}.T", "{}[...]", "lambda: {}", "a if a else {}", "2**{}"]


def source(rng, corpus):
    """`corpus` holds more good sources."""
    kind = rng.choice(["call", "call", "snippet", "snippet", "snippet", "grammar", "grammar", "tree", "text", "deep"])
    if kind == "call":
        return _framed(rng, f"v = {_call(rng, 1)}")
    if kind == "snippet":
        return _framed(rng, _mutated_tree(rng, _snippet(rng)))
    if kind == "grammar":
        return _framed(rng, "\n".join(_statement(rng, 2) for _ in range(rng.randint(1, 3))))
    if kind == "deep":
        return _framed(rng, _deep(rng))
    good = _good(rng, corpus)
    return _mutated_tree(rng, good) if kind == "tree" else _mutated_text(rng, good, _PIECES + _ODD)


def reply(rng, corpus, replies):
    parts = [rng.choice(replies)] if replies and rng.random() < 0.4 else []
    for _ in range(rng.randint(not parts, 3)):
        code = rng.choice([_good(rng, corpus), source(rng, corpus), _statement(rng, 2)])
        code = code.replace("approximate", rng.choice(["approximate", "approximate_2", "step", "f", "approximate²"]))
        parts += [rng.choice(_MARKUP), textwrap.indent(code, rng.choice(["", "", "  ", "\t"])), rng.choice(_MARKUP)]
    return _mutated_text(rng, "\n".join(parts), _PIECES + _MARKUP)


def _good(rng, corpus):
    return rng.choice(corpus) if corpus and rng.random() < 0.6 else random_filter(rng.randrange(10**6))


def _framed(rng, code):
    """A filter with this code in it. It often uses `v`, so that the engines meet what the code made."""
    words = set(re.findall(r"\w+", code))
    lines = [f"{name} = {value}" for name, value in _VALUES.items() if name in words or name == "v"] + [code]
    lines += rng.choice([[], ["x = x + 0.001 * np.tanh(np.sum(v))"], ["x = x + 0.001 * np.sum(v[0])"]])
    head, body = KALMAN_STEP["se"].split(":\n", 1)
    if "memory" in words:
        head, body = head.replace("z)", "z, memory)"), body.rstrip() + ", memory\n"
    imports = "".join(f"import {module}\n" for module in MODULES.split() if f"{module}." in code)
    top = _statement(rng, 1) + "\n" if rng.random() < 0.03 else ""
    end = rng.choice(_REDEFINITIONS) if rng.random() < 0.02 else ""
    return f"{imports}{top}{head}:\n" + textwrap.indent("\n".join(lines), "    ") + f"\n{body}{end}"


def _snippet(rng):
    """One of the uses of the library that its tests know to be right."""
    *body, last = ast.parse(rng.choice(_SNIPPETS)).body
    if isinstance(last, ast.Expr):
        value = rng.choice(last.value.elts) if isinstance(last.value, ast.Tuple) else last.value
        last = ast.Return(value)
    code = "\n".join(map(ast.unparse, [*body, last]))
    if not body and isinstance(last, ast.Return):
        return code.replace("return", "v =", 1)
    return f"def f():\n{textwrap.indent(code, '    ')}\nv = f()"


def _expression(rng, depth):
    kind = rng.random()
    if depth <= 0 or kind < 0.3:
        return f"({rng.choice(_ODD if rng.random() < 0.3 else _ORDINARY)})"
    if kind < 0.5:
        return _call(rng, depth)
    if kind < 0.7:
        return f"({_expression(rng, depth - 1)} {rng.choice(_OPERATORS)} {_expression(rng, depth - 1)})"
    return _filled(rng, _EXPRESSIONS, depth)


def _call(rng, depth):
    """With the arguments that the function has, by place or by name, and any values."""
    if rng.random() < 0.2:
        arguments = ", ".join(_expression(rng, depth - 1) for _ in range(rng.randint(0, 2)))
        return f"{_expression(rng, depth - 1)}.{rng.choice(_MEMBERS)}" + f"({arguments})" * (rng.random() < 0.8)
    name, arguments, by_name = rng.choice(list(_FUNCTIONS)), [], False
    function = _FUNCTIONS[name]
    for parameter in inspect.signature(function if function not in (None, slice) else lambda *a: a).parameters.values():
        if parameter.kind == parameter.VAR_POSITIONAL:
            arguments += [_expression(rng, depth - 1) for _ in range(0 if by_name else rng.randint(1, 3))]
        elif parameter.default is parameter.empty and parameter.kind < parameter.KEYWORD_ONLY:
            arguments.append(_expression(rng, depth - 1))
        elif by_name := True:
            arguments += [f"{parameter.name}={_expression(rng, depth - 1)}"] * (rng.random() < 0.3)
    return f"{name}({', '.join(arguments)})"


def _statement(rng, depth):
    return _filled(rng, _STATEMENTS if depth else _STATEMENTS.partition(" | if <e>")[0], depth)


def _filled(rng, templates, depth):
    """In a template <e> is an expression, <b> a block, and ; a new line."""

    def part(slot):
        if slot[0] == "<e>":
            return _expression(rng, depth - 1)
        return "\n" + textwrap.indent("\n".join(_statement(rng, depth - 1) for _ in range(rng.randint(1, 2))), "    ")

    return re.sub("<[eb]>", part, rng.choice(re.split(r" \| |\n", templates)).replace(";", "\n"))


def _deep(rng):
    """Deep in the text, or in the value that a loop builds. Code that is never reached must be borne too."""
    nesting, depth, code = rng.choice(_NESTINGS), rng.choice([20, 60, 90, 150, 400, 1500]), "v"
    if rng.random() < 0.5:
        nesting = rng.choice([*_NESTINGS, "({0}, {0})", "[{0}, {0}]", "{0} + {0}", "{0} * {0}", "{{1: {0}}}"])
        use = rng.choice(["v", "{v: 1}", "v == v", "v in [v]", "v if a > 0 else (v,)", "x[v]", _call(rng, 1)])
        use = re.sub(r"\(\([^()]*\)", "((v)", use, count=1)
        return f"v = {_expression(rng, 0)}\nfor _ in range({depth}):\n    v = {nesting.format('v')}\nw = {use}"
    for _ in range(depth):
        code = nesting.format(code)
    return f"if {rng.choice(['True', 'False'])}:\n    v = {code}"


def _mutated_tree(rng, text):
    """An expression is replaced by another, or a statement by others."""
    lines, nodes = text.encode().splitlines(keepends=True), list(ast.walk(ast.parse(text)))
    values = [n for n in nodes if isinstance(n, ast.expr) and not isinstance(getattr(n, "ctx", None), ast.Store)]
    arguments = [item for n in nodes if isinstance(n, ast.Call) for item in n.args + [k.value for k in n.keywords]]
    node = rng.choice(
        rng.choice([values, arguments, arguments, [n for n in nodes if isinstance(n, ast.stmt)]]) or values
    )
    start = len(b"".join(lines[: node.lineno - 1])) + node.col_offset
    end = len(b"".join(lines[: node.end_lineno - 1])) + node.end_col_offset
    before, old, after = (text.encode()[span].decode() for span in (slice(start), slice(start, end), slice(end, None)))
    if isinstance(node, ast.stmt):
        new = rng.choice(["pass", old]) + ("\n" + _statement(rng, 1)).replace("\n", "\n" + " " * node.col_offset)
    else:
        other = _expression(rng, rng.randint(0, 1))
        options = [ast.unparse(rng.choice(values)), f"({old} if a > 0 else {other})", f"({old} * {other})"]
        new = rng.choice([other, other, other, *options])
    return before + new + after


def _mutated_text(rng, text, pieces):
    for _ in range(rng.randint(0, 3)):
        start, other = rng.randint(0, len(text)), rng.randint(0, len(text))
        new = rng.choice([rng.choice(pieces), rng.choice(pieces) * rng.choice([1, 3, 300]), text[other:][:40], ""])
        text = text[:start] + new + text[start + rng.choice([0, 0, 1, 5, 60]) :]
    return text if rng.random() < 0.9 else text[: rng.randint(0, len(text))]
