"""Keeps track of which C variable holds each element, and writes the loops that read and fill them."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ke.export.c import syntax
from ke.export.c.formulas import COMBINES, as_double, formula
from ke.export.c.patterns import blocks, index, without_repeats
from ke.export.listing import Listing, Operation
from ke.export.text import WIDTH, wrapped
from ke.export.writer import Binding, Code, Writer

_LONGEST_LIST = 36  # a larger array is put together by loops
_DIAGONAL = Code("i == j", Binding.COMPARISON, True)


@dataclass(eq=False)
class Variable:
    name: str
    refs: np.ndarray
    is_array: bool = True
    is_truth: bool = False


class _NeedsAxes(Exception):
    """The elements cannot be read in one flat loop, and need a loop for each axis."""


class Arrays(Writer):
    """Writes C arrays. An element with no variable is computed where it is read; `refs` have the loops' shape."""

    def __init__(self, listing: Listing, prefix: str) -> None:
        super().__init__(listing)
        self.prefix = prefix
        self.variables: list[Variable] = []
        self._locations: dict[int, tuple[Variable, int]] = {}
        self._by_refs: dict[bytes, Variable] = {}

    def comment(self, text: str) -> str:
        return f"/* {syntax.harmless(text)} */"

    def identifier(self, name: str) -> str:
        name = syntax.identifier(name)
        return f"{name.rstrip('_')}_" if name.lower().startswith(f"{self.prefix}_") else name

    def statement(self, code: str, shape: tuple[int, ...] = ()) -> None:
        """Writes a statement inside one loop for each axis of `shape`."""
        loops = [f"for (int {i} = 0; {i} < {side}; {i}++)" for i, side in zip(syntax.INDICES, shape, strict=False)]
        lines = [*loops, code]
        if loops and 4 * len(loops) + len(joined := " ".join(lines[-2:])) <= WIDTH:
            lines[-2:] = [joined]
        self.lines += [part for depth, line in enumerate(lines, 1) for part in wrapped(line, 4 * depth, 8)]

    def keep(self, variable: Variable) -> Variable:
        self.variables.append(variable)
        self._by_refs[variable.refs.tobytes()] = variable
        for place, ref in enumerate(variable.refs.ravel().tolist()):
            if ref > 0:
                self._locations.setdefault(ref, (variable, place))
        return variable

    def read(self, refs: np.ndarray, flat: bool = False) -> Code:
        refs = without_repeats(np.asarray(refs))
        origins = set(map(self._origin, refs.flat))
        if refs.size == 1 and (values := self.listing.numbers(refs)) is not None:
            return Code(text := syntax.number(values.item()), Binding.UNARY if text[0] == "-" else Binding.ATOM)
        if self.listing.is_identity(refs):
            return _DIAGONAL
        if refs.ndim == 2 and min(refs.shape) > 1 and refs.max() <= 0:
            if np.array_equal(refs, np.where(np.eye(*refs.shape), refs[0, 0], refs[0, 1])):
                return formula("where", [_DIAGONAL, self.read(refs[0, 0]), self.read(refs[0, 1])], self.prefix)
        if len(origins) == 1 and isinstance(operation := origins.pop(), Operation):
            return self._compute(operation, refs, flat)
        for variable, places in self._views(refs):
            if (position := index(places)) is not None:
                return Code(variable.name + f"[{position}]" * variable.is_array, is_truth=variable.is_truth)
        if flat:
            raise _NeedsAxes
        self.store(refs, self.new_name(self.name_of(refs)))
        return self.read(refs)

    def address(self, refs: np.ndarray) -> str | None:
        """A C pointer to these elements, if they are contiguous in a variable."""
        for variable, places in self._views(refs):
            if variable.is_array and (np.diff(places.ravel()) == 1).all():
                return f"{variable.name} + {places.flat[0]}".removesuffix(" + 0")
        return None

    def pointer(self, refs: np.ndarray) -> str:
        if self.address(refs) is None:
            self.store(refs, self.new_name(self.name_of(refs)))
        return str(self.address(refs))

    def store(self, given: np.ndarray, name: str) -> None:
        """Declare an array with these elements."""
        refs, declared = given.squeeze(), f"double {name}[{given.size}]"
        origins, values = set(map(self._origin, refs.flat)), self.listing.numbers(refs)
        origin = origins.pop() if len(origins) == 1 else None
        if values is not None:
            self.lines.append(f"    static const {declared} = {syntax.table(np.atleast_1d(values), 4)};")
        elif refs.ndim == 2 and (source := self.address(refs.T)):
            self.statement(f"{declared};")
            self.statement(f"{self.prefix}_transpose({name}, {source}, {refs.shape[1]}, {refs.shape[0]});")
        elif refs.ndim and (isinstance(origin, Operation) or (origin and refs.size > 4 and index(refs))):
            code, shape = self._loop_over(refs)
            self.statement(f"{declared};")
            self.statement(f"{name}[{index(np.arange(refs.size).reshape(shape))}] = {as_double(code).text};", shape)
        elif refs.size <= _LONGEST_LIST:
            items = [as_double(self.read(ref)).text for ref in refs.flat]
            self.lines.append(f"    const {declared} = {syntax.braced(items, np.atleast_1d(refs).shape[-1], 4)};")
        else:
            self._assemble(refs.reshape(-1, refs.shape[-1]), name)
        self.keep(Variable(name, given))

    def _loop_over(self, refs: np.ndarray) -> tuple[Code, tuple[int, ...]]:
        with contextlib.suppress(_NeedsAxes):
            return self.read(refs.ravel(), flat=True), (refs.size,)
        return self.read(refs), refs.shape

    def _assemble(self, refs: np.ndarray, name: str) -> None:
        """Builds an array from zeros or from the most similar array, with a loop for each block that differs."""
        others = [variable for variable in self.variables if variable.refs.size == refs.size]
        base = max(others, key=lambda variable: np.sum(variable.refs.ravel() == refs.ravel()), default=None)
        if base and np.sum(base.refs.ravel() == refs.ravel()) > np.sum(refs == 0):
            start = base.refs.reshape(refs.shape)
            self.statement(f"double {name}[{refs.size}];")
            self.statement(f"memcpy({name}, {base.name}, sizeof {name});")
        else:
            start = np.zeros_like(refs)
            self.statement(f"double {name}[{refs.size}] = {{0}};")
        for places in blocks(refs, refs != start, self._origin):
            self.statement(f"{name}[{index(places)}] = {as_double(self.read(refs.flat[places])).text};", places.shape)

    def _origin(self, ref: int) -> object:
        """Where an element comes from: its variable, or else its operation, or else the constant itself."""
        return self._locations[ref][0] if ref in self._locations else self.producers.get(ref, ref)

    def _views(self, refs: np.ndarray) -> Iterator[tuple[Variable, np.ndarray]]:
        """The variables that hold all these elements, and where."""
        if variable := self._by_refs.get(refs.tobytes()):
            yield variable, np.arange(refs.size).reshape(refs.shape)
        if variable := self._by_refs.get(refs.T.tobytes()):
            yield variable, np.arange(refs.size).reshape(refs.T.shape).T
        if isinstance(origin := self._origin(refs.flat[0]), Variable):
            if all(self._origin(ref) is origin for ref in refs.flat):
                yield origin, np.array([self._locations[ref][1] for ref in refs.flat]).reshape(refs.shape)

    def _compute(self, operation: Operation, refs: np.ndarray, flat: bool) -> Code:
        op, operands, result = operation.op, operation.operands, operation.results[0]
        places = refs - result.flat[0]
        if op in ("matmul", "det"):  # with one number as the result
            function, pointers = "dot" if op == "matmul" else op, ", ".join(map(self.pointer, operands))
            return Code(f"{self.prefix}_{function}({pointers}, {operands[0].shape[-1]})")
        if op in COMBINES:
            terms = [self.read(column[places], flat) for column in operands[0].reshape(result.size, -1).T]
            return functools.reduce(lambda *pair: formula(COMBINES[op], list(pair), self.prefix), terms)
        spread = (np.broadcast_to(operand, result.shape).ravel()[places] for operand in operands)
        return formula(op, [self.read(operand, flat) for operand in spread], self.prefix)
