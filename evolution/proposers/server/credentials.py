"""The key comes from the environment, and is kept out of all that is saved or shown."""

import os
import re
from urllib.parse import urlsplit

from ke.errors import InputError

DEFAULT_URL = "http://127.0.0.1:8000/v1"
_PIECE = 12  # any run of this many characters of the key is hidden, since an echo may be cut or escaped
_PLACEHOLDER = 5  # a key this short is a word like `x` or `EMPTY`, and hiding it would damage the filters


def read_key() -> str:
    key = os.environ.get("OPENAI_API_KEY", "").strip()
    if not (key.isascii() and key.isprintable()):
        raise InputError("OPENAI_API_KEY holds characters that a key cannot have.")
    return key


def without_key(text: str, key: str) -> str:
    if len(key) <= _PLACEHOLDER:
        return text
    pieces = [key[start : start + _PIECE] for start in range(len(key) - _PIECE + 1)]
    return re.sub("|".join(map(re.escape, [key, *pieces])), "[key]", text)


def check_address(url: str) -> None:
    key = read_key()
    # A host may well be named like a placeholder key, as `ollama` is.
    if re.search("[@?#]", url) or (len(key) >= _PIECE and key in url):
        raise InputError(
            "The proposer's base_url is saved with the run, so it may hold no user, password, key or query. "
            f"Give an address like {DEFAULT_URL}, and put the key in OPENAI_API_KEY."
        )
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and url.isprintable()
    except ValueError:
        valid = False
    if not valid:
        raise InputError(f"The proposer's base_url must look like {DEFAULT_URL}, not {url!r}.")
