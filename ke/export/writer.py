"""What the C and NumPy generators share: names, comments and brackets."""

import itertools
from abc import ABC, abstractmethod
from collections import defaultdict
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ke.export.listing import Listing, Operation
from ke.export.recorder import Visit
from ke.export.text import printable

_LONGEST_FORMULA = 12  # operations
RESULTS = {  # what the results of each matrix function are called, unless the source names them
    "solve": ("solution", "singular"),
    "cholesky": ("root", "indefinite"),
    "pinv": ("inverse",),
    "expm": ("exponential",),
    "eigh": ("values", "vectors"),
    "eig": ("real", "imaginary", "vectors"),
    "svd": ("U", "values", "Vt"),
    "qr": ("orthogonal", "upper"),
}


class Binding(IntEnum):
    CHOICE, OR, AND, COMPARISON, SUM, PRODUCT, UNARY, POWER, ATOM = range(9)


class Code(NamedTuple):
    text: str
    binding: Binding = Binding.ATOM
    is_truth: bool = False  # whether it is a boolean rather than a float

    def at(self, binding: int) -> str:
        """The text, in brackets if it binds less tightly than `binding`."""
        return self.text if self.binding >= binding else f"({self.text})"


INFIX = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "less": "<", "less_equal": "<=", "equal": "=="}


def infix(a: Code, symbol: str, b: Code) -> Code:
    """The code `a symbol b`. Brackets keep the order of the operations, since rounding depends on it."""
    if symbol == "+" and b.text[0] == "-" and b.binding >= Binding.PRODUCT:
        symbol, b = "-", Code(b.text[1:], b.binding)
    binding = Binding.SUM if symbol in "+-" else Binding.PRODUCT if symbol in "*/@" else Binding.COMPARISON
    return Code(f"{a.at(binding)} {symbol} {b.at(binding + 1)}", binding, binding == Binding.COMPARISON)


class Writer(ABC):
    def __init__(self, listing: Listing) -> None:
        self.listing = listing
        self.lines: list[str] = []
        self.producers = {ref: item for item in listing.operations for refs in item.results for ref in refs.flat}
        self._taken: set[str] = set()
        self._shown: list[Visit] = []

    @abstractmethod
    def comment(self, text: str) -> str: ...

    @abstractmethod
    def identifier(self, name: str) -> str:
        """A valid identifier, as close to the name as the target language allows."""

    @abstractmethod
    def fits_into(self, operation: Operation, reader: Operation, operand: np.ndarray) -> bool:
        """Whether the operation can be inlined into the formula of its only reader."""

    @abstractmethod
    def write(self, operation: Operation) -> None: ...

    def write_body(self) -> None:
        inlined = self._inlined()
        for operation in self.listing.operations:
            if operation not in inlined:
                self._introduce(operation.visit)
                self.write(operation)

    def new_name(self, stem: str | None) -> str:
        if stem:
            stem = self.identifier(stem)
        names = (f"t{i}" if not stem else f"{stem}_{i}" if i > 1 else stem for i in itertools.count(1))
        name = next(name for name in map(self.identifier, names) if name not in self._taken)
        self._taken.add(name)
        return name

    def name_of(self, refs: np.ndarray, operation: Operation | None = None) -> str | None:
        transposed = self.listing.name(refs.T, operation)
        return self.listing.name(refs, operation) or (transposed and f"{transposed}t")

    def result_name(self, operation: Operation, part: int = 0) -> str:
        return self.new_name(self._stem(operation, part))

    def _stem(self, operation: Operation, part: int = 0, depth: int = 3) -> str | None:
        """A product is named after its factors: F @ P @ F.T is F_P_Ft."""
        if name := self.name_of(operation.results[part], operation):
            return name
        names = [self._operand_stem(refs, depth) for refs in operation.operands] if depth else [None]
        if operation.op == "matmul" and all(names):
            return name if len(name := f"{names[0]}_{names[1]}") <= 16 else None
        if operation.op == "solve" and not part and self.listing.is_identity(operation.operands[1]):
            return f"{names[0]}_inv" if names[0] else "inverse"
        if operation.op == "where" and len(set(names[1:])) == 1:
            return names[1]
        return RESULTS[operation.op][part] if operation.op in RESULTS else None

    def _operand_stem(self, refs: np.ndarray, depth: int) -> str | None:
        producer = self.producers.get(refs.flat[0]) if refs.size else None
        if producer and producer.op in ("matmul", "solve") and producer.results[0].tobytes() == refs.tobytes():
            return self._stem(producer, 0, depth - 1)
        return self.name_of(refs)

    def _inlined(self) -> set[Operation]:
        readers = defaultdict(list)
        for reader in self.listing.operations:
            for operand in reader.operands:
                for producer in {self.producers[ref] for ref in operand.flat if ref in self.producers}:
                    readers[producer].append((reader, operand))
        inlined, lengths = set(), dict.fromkeys(self.listing.operations, 1)
        for operation in self.listing.operations:
            if len(readers[operation]) == 1 and operation.op not in RESULTS and not self.name_of(operation.results[0]):
                reader, operand = readers[operation][0]
                short = lengths[reader] + lengths[operation] <= _LONGEST_FORMULA
                if reader.visit is operation.visit and short and self.fits_into(operation, reader, operand):
                    inlined.add(operation)
                    lengths[reader] += lengths[operation]
        return inlined

    def _introduce(self, visit: Visit | None) -> None:
        """Show the lines of the source that the next code belongs to."""
        path = visit.path if visit else []
        if path == self._shown:
            return
        notes = []
        for depth, visit in enumerate(path):
            if visit not in self._shown and (visit.recorder.numbered or visit is path[-1]):
                texts = [printable(visit.recorder.lines[number - 1]) for number in visit.lines]
                margin = min(len(text) - len(text.lstrip()) for text in texts if text)
                notes += [(n, "  " * depth + text[margin:]) for n, text in zip(visit.lines, texts, strict=True) if text]
        if path and not notes:
            last = path[-1].lines[-1]
            notes = [
                (last, "  " * (len(path) - 1) + "back in: " + printable(path[-1].recorder.lines[last - 1]).strip())
            ]
        numbered = bool(path) and path[-1].recorder.numbered
        comments = [f"{n:>2}  {text}" if numbered else f"protocol: {text.strip()}" for n, text in notes]
        self.lines += [""] * bool(self.lines) + ["    " + self.comment(text) for text in comments]
        self._shown = path
