"""A request's optional parameters, of which every provider refuses others. Its 400 says which."""

import logging
import re
from collections.abc import Iterable
from typing import Any

REQUIRED = ("model", "messages")
LIMITS = ("max_tokens", "max_completion_tokens")  # two names of the limit on a reply

_log = logging.getLogger(__name__)


def named_in(message: str, sent: Iterable[str]) -> str | None:
    """The optional parameter that a refusal speaks of. Of several, the limit goes last, since it bounds the bill."""
    for name in sorted(sent, key=lambda name: name in LIMITS):
        # A backslash before it is an escape, as in `\n`.
        if name not in REQUIRED and re.search(rf"(?<![\w\\-]){re.escape(name)}(?![\w-])", message, re.IGNORECASE):
            return name
    return None


class Refused:
    """The parameters that a server has refused, each with its words."""

    def __init__(self) -> None:
        self.causes: dict[str, str] = {}

    def mend(self, body: dict[str, Any], suspects: Iterable[str] = ()) -> dict[str, Any]:
        """The body without those and the suspects. The limit first goes by its other name."""
        refused = {*self.causes, *suspects}
        return {new: value for name, value in body.items() if (new := _in_place_of(name, refused))}

    def confirm(self, suspects: dict[str, str]) -> None:
        """For when a request got through without them. A message may name a parameter that is not at fault."""
        refused = {*self.causes, *suspects}
        for name, cause in suspects.items():
            if name not in self.causes:
                self.causes[name] = cause
                new = _in_place_of(name, refused)
                _log.warning("Requests %s. %s", f"send {name} as {new}" if new else f"leave out {name}", cause)


def _in_place_of(name: str, refused: set[str]) -> str | None:
    names = (name, *LIMITS) if name in LIMITS else (name,)
    return next((name for name in names if name not in refused), None)
