"""Names, numbers and text in C. Nothing that comes through here can end a comment or a string."""

import math
import re
import unicodedata

import numpy as np

from ke.export.text import in_rows, printable, wrapped

INDICES = ("i", "j", "k", "i4", "i5", "i6", "i7", "i8")
_RESERVED = {
    *INDICES,
    *"""next last row alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t
    char16_t char32_t class
    co_await co_return co_yield compl concept const const_cast consteval constexpr constinit continue decltype default
    delete do double dynamic_cast else enum explicit export extern false float for friend goto if inline int long
    mutable namespace new noexcept not not_eq nullptr operator or or_eq private protected public register
    reinterpret_cast requires restrict return short signed sizeof static static_assert static_cast struct switch
    template this thread_local throw true try typedef typeid typename typeof typeof_unqual union unsigned using virtual
    void volatile wchar_t while xor xor_eq
    acos acosh asin asinh atan atan2 atanh cos cosh erf erfc exp expm1 fabs floor fmod isnan log log1p memcpy pow rint
    sin sinh sqrt tan tanh
    I M_E complex imaginary errno stdin stdout stderr math_errhandling linux unix i386 near far small
    noreturn P_tmpdir L_tmpnam L_ctermid""".split(),
}


def identifier(name: str) -> str:
    """A C name close to `name` that is not a keyword, a function that the step calls, or like a macro."""
    spelled = "".join(letter if letter.isascii() else _spelled(letter) for letter in name)
    plain = re.sub(r"[\W_]+", "_", spelled, flags=re.ASCII).strip("_")
    plain = plain if plain[:1].isalpha() else f"v{plain}"
    is_macro = len(plain) > 2 and plain.isupper() and re.search("[A-Z]{2}", plain)
    return f"{plain}_" if plain in _RESERVED or is_macro else plain


def _spelled(letter: str) -> str:
    """A Greek letter by its name, and any other without its accent."""
    name = unicodedata.name(letter, "").lower()
    return name.split()[-1] if name.startswith("greek") else unicodedata.normalize("NFKD", letter)[0]


def number(value: float) -> str:
    return repr(float(value)) if math.isfinite(value) else str(value).replace("inf", "INFINITY").replace("nan", "NAN")


def braced(items: list[str], columns: int, indent: int = 0) -> str:
    """An initializer, a row a line."""
    rows = in_rows(items, columns)
    if len(rows) == 1 and len(rows[0]) < 70:
        return f"{{{rows[0]}}}"
    return "\n".join(["{", *(line for row in rows for line in wrapped(f"{row},", indent + 4)), " " * indent + "}"])


def table(values: np.ndarray, indent: int = 0) -> str:
    return braced([number(value) for value in values.flat], values.shape[-1], indent)


def harmless(text: str) -> str:
    """The text made safe for a C comment, by breaking up comment delimiters and trigraphs."""
    return re.sub(r"(\*(?=/)|/(?=\*)|\?(?=\?))", r"\1 ", printable(text))


def string(text: str) -> str:
    plain = printable(text).encode("ascii", "replace").decode()[:400]
    return '"' + re.sub(r'(["\\?])', r"\\\1", plain) + '"'
