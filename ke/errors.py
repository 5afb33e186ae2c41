"""The errors that users see."""


class InputError(ValueError):
    """Something the user gave us is wrong. The command line prints the message alone, with no traceback."""


class Refused(InputError):
    """A filter is outside the language, or fails on the data."""

    def __init__(self, reason: str, line: int | None = None) -> None:
        super().__init__(reason, line)
        self.reason = reason
        self.line = line

    def __str__(self) -> str:
        return self.reason if self.line is None else f"line {self.line}: {self.reason}"
