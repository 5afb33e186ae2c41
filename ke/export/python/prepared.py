"""A translation for a function that runs on every row, with all work that does not depend on the row taken out."""

import contextlib
from collections.abc import Iterator, Mapping

import numpy as np

from ke.export.listing import Listing, Operation
from ke.export.python.translation import Translation, Value
from ke.export.text import WIDTH
from ke.export.writer import Code
from ke.filters.tracing import CARRY


class Prepared(Translation):
    """A function of the setup `s`, which computes once what is the same on every row, and gives the translation."""

    _width = WIDTH - 4

    def __init__(self, listing: Listing, function: str, setup: Mapping[str, np.ndarray]) -> None:
        """The translation takes the carry, and in a dict all other inputs but the arrays of the `setup`."""
        inputs = listing.arguments
        self._in_setup = {name: listing.constant(setup[name]) for name in ("F", "H")}
        self._in_setup |= {name: refs for name, refs in inputs.items() if name in setup}
        self._fixed = {ref for refs in self._in_setup.values() for ref in refs.flat}
        self._once: list[str] = []
        self._made: dict[tuple, Code] = {}
        for operation in listing.operations:
            if all(map(self._is_fixed, operation.operands)):
                self._fixed.update(ref for refs in operation.results for ref in refs.flat)
        self._in_row = [name for name in inputs if name not in {*CARRY, *self._in_setup}]
        super().__init__(listing, "run", [*CARRY, "row"])
        inner = [line and f"    {line}" for line in self.text.splitlines()]
        head = ['@np.errstate(all="ignore")', f"def {function}(s: Setup) -> Callable:", *self._once]
        self.text = "\n".join([*head, *[""] * bool(self._once), *inner, "", "    return run", ""])

    def identifier(self, name: str) -> str:
        return f"{name}_" if name in ("s", "run") else super().identifier(name)

    def write_body(self) -> None:
        self._taken.update(self._in_row)
        if self._in_row:
            self._statement(f"{', '.join(self._in_row)} =", ", ".join(f'row["{name}"]' for name in self._in_row))
        super().write_body()

    def write(self, operation: Operation) -> None:
        fixed = operation.op not in ("fail", "return") and all(map(self._is_fixed, operation.operands))
        with self._writing_to(self._once if fixed else self.lines):
            super().write(operation)

    def _given(self) -> list[Value]:
        arrays = self.listing.arguments | self._in_setup
        return [Value(Code(f"s.{name}" if name in self._in_setup else name), refs) for name, refs in arrays.items()]

    def _is_fixed(self, refs: np.ndarray) -> bool:
        return all(ref <= 0 or ref in self._fixed for ref in refs.flat)

    @contextlib.contextmanager
    def _writing_to(self, lines: list[str]) -> Iterator[None]:
        before, self.lines = self.lines, lines
        yield
        self.lines = before

    def _array(self, refs: np.ndarray) -> Code:
        if self.lines is self._once or not self._is_fixed(refs) or (not refs.ndim and refs <= 0):
            return super()._array(refs)
        if (key := (refs.tobytes(), refs.shape)) not in self._made:
            with self._writing_to(self._once):
                code = super()._array(refs)
                if not code.text.removeprefix("s.").isidentifier():
                    name = self.new_name(f"I{len(refs)}" if self.listing.is_identity(refs) else self.name_of(refs))
                    self._statement(f"{name} =", code.text)
                    code = Code(name, is_truth=code.is_truth)
            self._made[key] = code
        return self._made[key]
