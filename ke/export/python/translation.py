"""A graph in plain NumPy: a model's functions and Jacobians, and the protocol's with the filter's step in them."""

import inspect
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ke.export.listing import Listing, Operation
from ke.export.python import stand_ins
from ke.export.python.literals import nested, number
from ke.export.text import WIDTH, wrapped
from ke.export.writer import INFIX, RESULTS, Binding, Code, Writer, infix
from ke.language.graph import REDUCTIONS

STAND_INS = {name: value for name, value in vars(stand_ins).items() if inspect.isfunction(value)}
_ELEMENTS_OF_A_PIECE = 4  # from about so many on, joining slices is faster than listing their elements
_CALLS = {
    "solve": "try_solve({}, {})",
    "cholesky": "try_cholesky({})",
    "det": "np.linalg.det({})",
    "pinv": "np.linalg.pinv(tame({}), {})",
    "expm": "expm(tame({}))",
    "eigh": "np.linalg.eigh(tame({}))",
    "eig": "real_eig(tame({}))",
    "svd": "np.linalg.svd(tame({}), full_matrices={full})",
    "qr": "np.linalg.qr(tame({}), {mode!r})",
}


@dataclass(frozen=True, eq=False)
class Value:
    code: Code
    refs: np.ndarray  # in the shape that the code has


class Translation(Writer):
    _width = WIDTH

    def __init__(self, listing: Listing, function: str, parameters: Sequence[str]) -> None:
        """Translates the listing into a function, whose `parameters` must include all inputs of the graph."""
        super().__init__(listing)
        self._by_refs: dict[bytes, Value] = {}
        self._holders: dict[int, Value] = {}
        self._taken.update(parameters)
        for value in self._given():
            self._keep(value)
        self.write_body()
        self.text = "\n".join([f"def {function}({', '.join(parameters)}):", *self.lines, ""])

    def _given(self) -> list[Value]:
        return [Value(Code(name), refs) for name, refs in self.listing.arguments.items()]

    def comment(self, text: str) -> str:
        return f"# {text}"

    def identifier(self, name: str) -> str:
        return f"{name}_" if name in ("np", "float", "FilterFailed", *STAND_INS) else name

    def fits_into(self, operation: Operation, reader: Operation, operand: np.ndarray) -> bool:
        return operation.results[0].tobytes() in (operand.tobytes(), operand.T.tobytes())

    def write(self, operation: Operation) -> None:
        first = operation.operands[0]
        if operation.op == "fail":
            message = f"fails on the data: {operation.detail}"
            flag = self._array(first)
            condition = f"not {flag.text[1:]}" if flag.text[0] == "~" and flag.binding == Binding.UNARY else flag.text
            self.lines += [f"    if {condition}:", f"        raise FilterFailed({message!r})"]
        elif operation.op == "return":
            self._statement("return", ", ".join(self._floats(refs).text for refs in operation.operands))
        elif operation.op == "assemble":
            self._assign(self.new_name(self.name_of(first)), Value(self._array(first), first))
        elif operation.op in RESULTS:
            names = [self.result_name(operation, i) for i in range(len(operation.results))]
            self._statement(f"{', '.join(names)} =", self._call(operation).text)
            for i, (name, refs) in enumerate(zip(names, operation.results, strict=True)):
                self._keep(Value(Code(name, is_truth=i == 1 and operation.op in ("solve", "cholesky")), refs))
        else:
            self._assign(self.result_name(operation), self._formula(operation))

    def _statement(self, start: str, code: str) -> None:
        line = f"    {start} {code}"
        self.lines += (
            [line] if len(line) <= self._width else [f"    {start} (", *wrapped(code, 8, 0, self._width), "    )"]
        )

    def _assign(self, name: str, value: Value) -> None:
        self._statement(f"{name} =", value.code.text)
        self._keep(Value(Code(name, is_truth=value.code.is_truth), value.refs))

    def _keep(self, value: Value) -> None:
        self._by_refs[value.refs.tobytes()] = value
        for ref in value.refs[value.refs > 0]:
            self._holders.setdefault(ref, value)

    def _call(self, operation: Operation) -> Code:
        if operation.op == "solve" and self.listing.is_identity(operation.operands[1]):
            return Code(f"try_solve({self._floats(operation.operands[0]).text})")
        operands, full = (self._floats(refs).text for refs in operation.operands), bool(operation.detail)
        return Code(_CALLS[operation.op].format(*operands, full=full, mode="complete" if full else "reduced"))

    def _formula(self, operation: Operation) -> Value:
        op, operands, result = operation.op, operation.operands, operation.results[0]
        if op == "det":
            return Value(self._call(operation), result)
        if op == "matmul":
            a, b = operands
            if result.ndim == 2:  # a row or a column is written as a vector
                a, b, result = a[0] if len(a) == 1 else a, b[:, 0] if b.shape[1] == 1 else b, result.squeeze()
                return Value(_suffixed(self._floats(a), f".dot({self._floats(b).text})"), result)  # twice as fast as @
            return Value(infix(self._floats(a), "@", self._floats(b)), result)
        if op == "sum" and (vector := self._squared(operands[0])):
            return Value(Code(f"{vector}.dot({vector})"), result)
        if op in REDUCTIONS:
            terms = self._array(operands[0])
            name = {"max": "any", "min": "all"}.get(op) if terms.is_truth else None
            axis = "axis=-1" * bool(result.ndim)
            text = f"{(terms if name else _floats(terms)).at(Binding.ATOM)}.{name or op}({axis})"
            return Value(Code(text, is_truth=bool(name)), result)
        operands = [_without_leading_ones(refs) for refs in operands]
        codes, result = [self._array(refs) for refs in operands], _without_leading_ones(result)
        if op == "where" and not operands[0].ndim and operands[1].shape == operands[2].shape != ():
            condition, yes, no = (code.at(Binding.OR) for code in (codes[0], *map(_floats, codes[1:])))
            return Value(Code(f"{yes} if {condition} else {no}", Binding.CHOICE), result)
        return Value(_elementwise(op, codes), result)

    def _squared(self, refs: np.ndarray) -> str | None:
        """The name of the vector whose squares these are, unless they have been computed."""
        producer = self.producers.get(refs.flat[0]) if refs.ndim == 1 else None
        if producer and producer.op == "square" and refs.tobytes() not in self._by_refs:
            vector = self._floats(producer.operands[0].ravel()).text
            return vector if vector.isidentifier() and producer.results[0].tobytes() == refs.tobytes() else None
        return None

    def _floats(self, refs: np.ndarray) -> Code:
        return _floats(self._array(refs))

    def _array(self, refs: np.ndarray) -> Code:
        """Code for these elements, in this shape."""
        values = self.listing.numbers(refs)
        if values is not None and not refs.ndim:
            return Code(text := number(float(values)), Binding.UNARY if text[0] == "-" else Binding.ATOM)
        if self.listing.is_identity(refs):
            return Code(f"np.eye({len(refs)})")
        if values is not None and len(set(refs.flat)) < 2:
            return Code(f"np.full({refs.shape}, {number(values.flat[0] if refs.size else 0)})")
        for view in (refs, refs.T):
            if value := self._by_refs.get(view.tobytes()):
                code = _shaped(value.code, value.refs.shape, view.shape)
                return code if view is refs else _suffixed(code, ".T")
        runs = [(holder, np.array([*run])) for holder, run in itertools.groupby(refs.ravel().tolist(), self._holder)]
        if len(runs) == 1 and (holder := runs[0][0]):
            return _part(self._formula(holder) if isinstance(holder, Operation) else holder, refs)
        if refs.size > _ELEMENTS_OF_A_PIECE * len(runs) > _ELEMENTS_OF_A_PIECE:
            pieces = ", ".join(self._floats(run).text for _, run in runs)
            return _shaped(Code(f"np.concatenate([{pieces}])"), (refs.size,), refs.shape)
        items = np.array([self._array(np.array(ref)).text for ref in refs.flat], dtype=object).reshape(refs.shape)
        return Code(f"np.array({nested(items)}, float)")

    def _holder(self, ref: int) -> Value | Operation | None:
        return self._holders.get(ref) or self.producers.get(ref)


def _elementwise(op: str, operands: list[Code]) -> Code:
    if op in ("minimum", "maximum") and all(operand.is_truth for operand in operands):
        symbol = " & " if op == "minimum" else " | "
        return Code(symbol.join(operand.at(Binding.SUM) for operand in operands), Binding.AND, True)
    if op == "equal" and operands[0].is_truth and operands[1].text == "0.0":
        return Code(f"~{operands[0].at(Binding.ATOM)}", Binding.UNARY, True)
    a, *rest = map(_floats, operands)
    if op in INFIX:
        return infix(a, INFIX[op], rest[0])
    if op == "negative":
        return Code(f"-{a.at(Binding.ATOM)}", Binding.UNARY)
    if op == "square":
        return Code(f"{a.at(Binding.ATOM)} ** 2", Binding.POWER)
    if op == "is_number":
        return Code(f"~np.isnan({a.text})", Binding.UNARY, True)
    arguments = ", ".join(operand.text for operand in (operands[0] if op == "where" else a, *rest))
    return Code(f"{op if op in STAND_INS else f'np.{op}'}({arguments})")


def _floats(code: Code) -> Code:
    return infix(Code("1.0"), "*", code) if code.is_truth else code


def _without_leading_ones(refs: np.ndarray) -> np.ndarray:
    return _without_leading_ones(refs[0, ...]) if refs.shape[:1] == (1,) else refs


def _suffixed(code: Code, suffix: str) -> Code:
    return Code(code.at(Binding.ATOM) + suffix, is_truth=code.is_truth)


def _shaped(code: Code, shape: tuple[int, ...], wanted: tuple[int, ...]) -> Code:
    return code if shape == wanted else _suffixed(code, f".reshape({', '.join(map(str, wanted)) or '()'})")


def _part(value: Value, refs: np.ndarray) -> Code:
    """Some elements of a value: as a slice or the diagonal if they are that, and otherwise by their places."""
    place_of = {ref: place for place, ref in enumerate(value.refs.flat)}
    places = np.array([place_of[ref] for ref in refs.flat]).reshape(refs.shape)
    ends = [
        (axis.min(), axis.max() + 1) for axis in np.indices(value.refs.shape).reshape(-1, value.refs.size)[:, places]
    ]
    block = value.refs[tuple(a if b == a + 1 else slice(a, b) for a, b in ends)]
    index = ", ".join(str(a) if b == a + 1 else f"{a}:{b}" for a, b in ends)
    code = value.code if block.shape == value.refs.shape else _suffixed(value.code, f"[{index}]")
    views = [(block, ""), (block.T, ".T"), *([(block.diagonal(), ".diagonal()")] if block.ndim == 2 else [])]
    for view, suffix in views:
        if view.tobytes() == refs.tobytes():
            return _shaped(_suffixed(code, suffix) if suffix else code, view.shape, refs.shape)
    return _suffixed(value.code, f".take({nested(places)})")
