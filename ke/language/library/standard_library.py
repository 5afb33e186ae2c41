"""The pure helpers of Python's standard library."""

import ast
import functools
import itertools
import typing
from typing import Any

from ke.errors import Refused
from ke.language import limits
from ke.language.arrays import Form, Kind, settle
from ke.language.calls import bound, call, get_attribute
from ke.language.convert import as_array, as_int, iterate, plain
from ke.language.items import get_item
from ke.language.library.ordering import median
from ke.language.library.python_builtins import holds, sorted_
from ke.language.library.reductions import mean, std, var
from ke.language.library.registry import define, function
from ke.language.machine import Handler, machine
from ke.language.objects import Dict, List, Native, Stream, Unusable, exception_types
from ke.language.operators import operate

for _name in typing.__all__:
    if _name[0].isupper():  # the lower-case ones are functions, and some evaluate text
        define("typing", _name, Unusable("a type"))
define("collections.abc", "Callable Iterable Iterator Sequence Mapping", Unusable("a type"))
define("__future__", "annotations", Unusable("a future import"))
function("warnings", "warn")(lambda *args, **kwargs: None)
function("warnings", "catch_warnings")(lambda: Handler(()))
function("contextlib", "suppress")(lambda *errors: Handler(exception_types(errors)))


@function("warnings", "simplefilter filterwarnings")
def filter_warnings(action: Any, *args: Any, **kwargs: Any) -> None:
    if plain(action) != "ignore":
        raise Refused("warnings may only be ignored")


function("functools", "partial")(bound)
function("functools", "wraps")(lambda wrapped: Native("wraps", lambda wrapper: wrapper))
function("collections", "defaultdict")(lambda default_factory: Dict(default_factory=default_factory))
function("collections", "deque")(lambda iterable=(), maxlen=None: List(iterate(iterable), plain(maxlen)))
function("heapq", "nsmallest")(
    lambda n, iterable, key=None: List(sorted_(iterable, key=key).items[: max(as_int(n), 0)])
)
function("heapq", "nlargest")(
    lambda n, iterable, key=None: List(sorted_(iterable, key=key, reverse=True).items[: max(as_int(n), 0)])
)


@function("functools", "reduce")
def reduce(function: Any, iterable: Any, /, *initial: Any) -> Any:
    items = itertools.chain(initial, iterate(iterable))
    value = next(items)
    for item in items:
        value = call(function, value, item)
    return value


_OPERATORS = {
    **{"add": ast.Add, "sub": ast.Sub, "mul": ast.Mult, "truediv": ast.Div, "pow": ast.Pow, "matmul": ast.MatMult},
    **{"lt": ast.Lt, "le": ast.LtE, "gt": ast.Gt, "ge": ast.GtE, "eq": ast.Eq, "ne": ast.NotEq},
}
for _name, _op in _OPERATORS.items():
    function("operator", _name)(functools.partial(lambda op, a, b, /: operate(op, a, b), _op))
function("operator", "neg")(lambda a, /: operate(ast.USub, a))


@function("operator", "itemgetter")
def itemgetter(*keys: Any) -> Native:
    def get(item: Any) -> Any:
        return tuple(get_item(item, key) for key in keys) if len(keys) > 1 else get_item(item, *keys)

    return Native("itemgetter", get)


@function("operator", "attrgetter")
def attrgetter(name: Any, /) -> Native:
    return Native("attrgetter", lambda item: get_attribute(item, plain(name)))


@function("math", "prod")
def prod(iterable: Any, /, *, start: Any = 1) -> Any:
    for item in iterate(iterable):
        start = operate(ast.Mult, start, item)
    return start


def _combinatoric(name: str) -> None:
    @function("itertools", name)
    def combine(iterable: Any, r: Any = None) -> Stream:
        items, size = List(iterate(iterable)).items, plain(r)
        limits.check_size([size or 0])
        machine().spend((size or 0) // 50)
        return Stream(lambda: getattr(itertools, name)(items, size))


for _name in ("combinations", "combinations_with_replacement", "permutations"):
    _combinatoric(_name)


@function("itertools", "product")
def product(*iterables: Any, repeat: Any = 1) -> Stream:
    pools = [List(iterate(iterable)).items for iterable in iterables]
    limits.check_size([len(pools), as_int(repeat)])
    return Stream(lambda: itertools.product(*pools, repeat=as_int(repeat)))


@function("itertools", "accumulate")
def accumulate(iterable: Any, func: Any = None, *, initial: Any = None) -> Stream:
    def combine(a: Any, b: Any) -> Any:
        return operate(ast.Add, a, b) if func is None else call(func, a, b)

    return Stream(lambda: itertools.accumulate(iterate(iterable), combine, initial=settle(initial)))


@function("itertools", "count")
def count(start: Any = 0, step: Any = 1) -> Stream:
    return Stream(lambda: itertools.count(plain(start), plain(step)))


def _chain(iterables: Any) -> Stream:
    return Stream(lambda: itertools.chain.from_iterable(map(iterate, iterate(iterables))))


function("itertools", "chain")(lambda *iterables: _chain(iterables))
function("itertools", "chain.from_iterable")(_chain)
function("itertools", "pairwise")(lambda items: Stream(lambda: itertools.pairwise(iterate(items))))
function("itertools", "islice")(lambda items, *cut: Stream(lambda: itertools.islice(iterate(items), *plain(cut))))
function("itertools", "repeat")(lambda item, *times: Stream(lambda: itertools.repeat(item, *plain(times))))
function("itertools", "starmap")(lambda f, rows: Stream(lambda: (call(f, *iterate(row)) for row in iterate(rows))))
function("itertools", "takewhile")(
    lambda test, items: Stream(lambda: itertools.takewhile(lambda item: holds(test, item), iterate(items)))
)


def _statistic(names: str, compute: Any, fewest: int = 1) -> None:
    @function("statistics", names)
    def statistic(data: Any) -> Any:
        values = as_array(List(iterate(data)))
        machine().raise_if(values.size < fewest, ValueError, "too few values")
        if values.ndim != 1 or values.kind != Kind.FLOAT:  # for integers, Python's result may be an integer
            raise Refused("the statistics module is supported for floats only")
        return compute(values).copy(Form.EITHER_SCALAR)


_statistic("mean fmean", mean)
_statistic("median", median)
_statistic("pvariance", var)
_statistic("pstdev", std)
_statistic("variance", lambda values: var(values, ddof=1), 2)
_statistic("stdev", lambda values: std(values, ddof=1), 2)
