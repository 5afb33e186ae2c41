"""A function of the protocol in C."""

import math
import re

import numpy as np

from ke.errors import Refused
from ke.export.c.arrays import Arrays, Variable
from ke.export.c.formulas import COMBINES, as_condition, formula
from ke.export.c.patterns import index
from ke.export.listing import Listing, Operation
from ke.export.text import wrapped
from ke.export.writer import RESULTS, Code
from ke.filters.parameters import Second
from ke.filters.tracing import CARRY
from ke.language.graph import ELEMENTWISE

_FEW = 4  # so many terms or elements are written out
_FORMULAS = {*ELEMENTWISE, "square", "is_number"}
_NOT_A_READ = re.compile(r"/\*.*?\*/|->\w+|\b(double|int) \w+|\w+\[[^]]*\]\s+=\s")
# Where the inputs are that a row does not hold.
_PLACES = {name: f"last->{name}" for name in CARRY} | {"P0": "last->P", "Q": "ke_Q"}
_PLACES |= {"model": "ke_MODEL", "calibration": "ke_CALIBRATION"} | {name: f"ke_{name}" for name in Second._fields}
_CODES = {"an estimate is not finite": "NOT_FINITE", "LinAlgError: a matrix is singular": "SINGULAR"}


class Function(Arrays):
    def __init__(self, listing: Listing, prefix: str, function: str, failures: list[str]) -> None:
        """It returns 0, a code of its own for a failure that has one, or 1 + its place in `failures`, which grows."""
        super().__init__(listing, prefix)
        self._failures = failures
        for name, refs in listing.arguments.items():
            self.keep(Variable(_PLACES.get(name, f"row->{name}").replace("ke_", f"{prefix}_"), refs, refs.ndim > 0))
        self.write_body()
        own = self.variables[len(listing.arguments) :]
        self.doubles = sum(variable.refs.size for variable in own)
        read = set(re.findall(r"\w+", _NOT_A_READ.sub(" ", "\n".join(self.lines))))
        if unread := [name for name in ("last", "row", *(variable.name for variable in own)) if name not in read]:
            self.statement(" ".join(f"(void){name};" for name in unread))
        parameters = f"{prefix}_belief *next, const {prefix}_belief *last, const {prefix}_row *row"
        heading = wrapped(f"static inline int {prefix}_{function}({parameters})", 0, 8)
        self.text = "\n".join([*heading, "{", *self.lines, "    return 0;", "}"])

    def fits_into(self, operation: Operation, reader: Operation, operand: np.ndarray) -> bool:
        """Only so that no element is computed twice."""
        own = operand[np.isin(operand, operation.results[0])]
        once = len(set(own.tolist())) == own.size and (
            reader.op not in _FORMULAS or operand.size == reader.results[0].size
        )
        in_one_loop = own.size == operand.size and (reader.op in _FORMULAS or reader.op in COMBINES)
        return _is_formula(operation) and once and (in_one_loop or own.size == 1)

    def write(self, operation: Operation) -> None:
        op, first = operation.op, operation.operands[0]
        if op == "fail":
            self._fail(first, operation.detail)
        elif op == "return":
            for field, refs in zip(self.listing.graph.outputs, operation.operands, strict=True):
                if refs.size:
                    self.statement(f"memcpy(next->{field}, {self.pointer(refs)}, sizeof next->{field});")
        elif op == "assemble":
            self.pointer(first)
        elif _is_formula(operation) and operation.results[0].size == 1:
            code, name = self.read(operation.results[0]), self.result_name(operation)
            self.statement(f"const {'int' if code.is_truth else 'double'} {name} = {code.text};")
            self.keep(Variable(name, operation.results[0], False, code.is_truth))
        elif _is_formula(operation):
            self.store(operation.results[0], self.result_name(operation))
        elif op in COMBINES:
            self._reduce(operation)
        elif op in (*RESULTS, "matmul", "det"):
            self._call(operation)
        else:
            raise Refused(f"the C export lacks the operation {op}")

    def _fail(self, flag: np.ndarray, failure: Refused) -> None:
        if str(failure) not in (*self._failures, *_CODES):
            self._failures.append(str(failure))
        known = _CODES.get(str(failure))
        code = f"{self.prefix.upper()}_{known}" if known else self._failures.index(str(failure)) + 1
        self.statement(f"if ({as_condition(self.read(flag)).text}) return {code};")
        self.lines[-1] += " " + self.comment(failure.reason.rpartition("Error: ")[2])

    def _reduce(self, operation: Operation) -> None:
        result, name = operation.results[0], self.result_name(operation)
        shape, single = result.squeeze().shape, result.size == 1
        terms = operation.operands[0].reshape(*shape, -1)
        term = self.read(terms)
        is_truth = single and term.is_truth and operation.op in ("max", "min")
        total = name if single else f"{name}[{index(np.arange(result.size).reshape(shape))}]"
        start = {"sum": "0.0", "prod": "1.0", "max": "-INFINITY", "min": "INFINITY"}[operation.op]
        if single:
            self.statement(f"int {name} = {int(operation.op == 'min')};" if is_truth else f"double {name} = {start};")
        else:
            self.statement(f"double {name}[{result.size}];")
            self.statement(f"{name}[i] = {start};", (result.size,))
        combined = formula(COMBINES[operation.op], [Code(total, is_truth=is_truth), term], self.prefix)
        self.statement(f"{total} = {combined.text};", terms.shape)
        self.keep(Variable(name, result, not single, is_truth))

    def _call(self, operation: Operation) -> None:
        """A helper, called once for each matrix of a stack."""
        function, operands, sides = self._helper(operation)
        count = math.prod(operation.operands[0].shape[:-2])

        def each(pointer: str, refs: np.ndarray) -> str:
            return f"{pointer} + {refs.size // count} * i" if count > 1 else pointer

        inputs = [each(self.pointer(refs), refs) for refs in operands]
        results = [Variable(self.result_name(operation, i), refs) for i, refs in enumerate(operation.results)]
        returned = results[-1] if operation.op in ("solve", "cholesky", "det") else None
        if returned and count == 1:
            returned.is_array, returned.is_truth = False, True
        outputs = [each(result.name, result.refs) for result in results if result is not returned]
        call = f"{self.prefix}_{function}({', '.join([*outputs, *inputs, *map(str, sides)])});"
        self.statement(f"double {', '.join(f'{r.name}[{r.refs.size}]' for r in results if r.is_array)};")
        if returned:
            call = f"{returned.name}[i] = {call}" if count > 1 else f"const int {returned.name} = {call}"
        self.statement(call, (count,) if count > 1 else ())
        for result in results:
            self.keep(result)

    def _helper(self, operation: Operation) -> tuple[str, list[np.ndarray], tuple[int, ...]]:
        """Its name, its arrays and its sizes."""
        op, operands, results = operation.op, operation.operands, operation.results
        (rows, columns), b = operands[0].shape[-2:], operands[-1]
        if op == "matmul":
            if self.address(b) is None and self.address(b.swapaxes(-1, -2)):
                return "matmul_t", [operands[0], b.swapaxes(-1, -2)], (rows, columns, b.shape[-1])
            return op, operands, (rows, columns, b.shape[-1])
        if op == "solve":
            return (
                ("invert", operands[:1], (rows,))
                if self.listing.is_identity(b)
                else (op, operands, (rows, b.shape[-1]))
            )
        if op in ("svd", "qr"):
            kept = results[2].shape[-2] if op == "svd" and rows < columns else results[0].shape[-1]
            return op, operands, (rows, columns, kept)
        return op, operands, (rows, columns) if op == "pinv" else (rows,)


def _is_formula(operation: Operation) -> bool:
    """Whether one expression gives any element of its result."""
    if operation.op in COMBINES:
        return operation.operands[0].shape[-1] <= _FEW
    return operation.op in _FORMULAS or (operation.op in ("matmul", "det") and operation.results[0].size == 1)
