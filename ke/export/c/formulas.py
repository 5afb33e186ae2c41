"""The graph's elementwise operations as C expressions."""

from ke.export.writer import INFIX, Binding, Code, infix

_HELPERS = ("square", "sign", "maximum", "minimum", "lgamma")
_LIBM = {"power": "pow", "absolute": "fabs"}
COMBINES = {"sum": "add", "prod": "multiply", "max": "maximum", "min": "minimum"}


def as_double(code: Code) -> Code:
    return Code(f"(double){code.at(Binding.UNARY)}", Binding.UNARY) if code.is_truth else code


def as_condition(code: Code) -> Code:
    return code if code.is_truth else infix(code, "!=", Code("0.0"))


def formula(op: str, operands: list[Code], prefix: str) -> Code:
    if op in ("minimum", "maximum") and all(operand.is_truth for operand in operands):
        symbol, binding = (" && ", Binding.AND) if op == "minimum" else (" || ", Binding.OR)
        sides = (side.text if side.binding == binding else side.at(Binding.COMPARISON) for side in operands)
        return Code(symbol.join(sides), binding, True)
    if op == "equal" and operands[0].is_truth and operands[1].text == "0.0":
        return Code(f"!{operands[0].at(Binding.UNARY)}", Binding.UNARY, True)
    a, *rest = map(as_double, operands)
    if op == "where":
        condition, then, otherwise = (code.at(Binding.OR) for code in (as_condition(operands[0]), *rest))
        return Code(f"{condition} ? {then} : {otherwise}", Binding.CHOICE)
    if op in INFIX:
        return infix(a, INFIX[op], rest[0])
    if op == "negative":
        return Code(f"-{a.at(Binding.ATOM)}", Binding.UNARY)
    if op == "is_number":
        return Code(f"!isnan({a.text})", Binding.UNARY, True)
    function = f"{prefix}_{op}" if op in _HELPERS else _LIBM.get(op, op.replace("arc", "a"))
    return Code(f"{function}({', '.join(operand.text for operand in (a, *rest))})")
