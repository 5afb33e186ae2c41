"""Finding a name as people type it, and saying what is nearest when it is not there."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

from ke.errors import InputError


def key(name: str) -> str:
    """The name for comparisons: without case, spaces, underscores, hyphens, quotes or a leading comment mark."""
    return re.sub(r"^[#%]+|[\s_\-\"'\0\u200b\ufeff]", "", unicodedata.normalize("NFKC", name).casefold())


def words_of(name: str) -> list[str]:
    """In lower case: gpsLat[deg] has gps, lat and deg."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def natural(name: str) -> list[tuple[int, str]]:
    """A sort key that puts run2 before run10."""
    parts = re.split(r"([0-9]+)", name)
    return [(len(part.lstrip("0")), part.lstrip("0")) if i % 2 else (0, part) for i, part in enumerate(parts)]


def shown(text: object) -> str:
    """The text for an error message: quoted, shortened and on one line."""
    text = str(text)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def listed(names: Iterable[str], most: int = 12) -> str:
    names = [name if name.isprintable() and 0 < len(name) <= 60 else shown(name) for name in names]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def nearest(name: str, names: Sequence[str]) -> str:
    """A "Did you mean" hint for the end of a message, or an empty string."""
    keys = {key(other): other for other in names if key(other)}
    close = [k for k in keys if re.match(rf"{re.escape(key(name))}[(\[/]", k)]  # the name with a unit
    close += difflib.get_close_matches(key(name), keys, n=1, cutoff=0.5)
    close += [k for k in keys if k.startswith(key(name)) or key(name).startswith(k)]
    return f" Did you mean {shown(keys[close[0]].strip())}?" if close else ""


def choice(value: object, choices: Sequence[str], what: str) -> str:
    found = next((name for name in choices if isinstance(value, str) and key(name) == key(value)), None)
    if found is None:
        hint = f", not {shown(value)}.{nearest(value, choices)}" if isinstance(value, str) else ""
        raise InputError(f"{what} must be one of {', '.join(choices)}{hint}")
    return found


def find(name: str, header: Sequence[str], file: str) -> int | None:
    """The column of that name. An exact match comes first, so that x and X can both be used."""
    for form in str.strip, key:
        found = [i for i, other in enumerate(header) if form(other) == form(name)]
        if len(found) > 1:
            raise InputError(f"{file}: columns {found[0] + 1} and {found[1] + 1} are both named {shown(name)}")
        if found:
            return found[0]
    return None
