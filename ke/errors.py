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


class Drafted(InputError):
    """A file is missing, and `draft` is a guess at it. The command line prints that too."""

    def __init__(self, message: str, draft: str) -> None:
        super().__init__(message, draft)
        self.message, self.draft = message, draft

    def __str__(self) -> str:
        return self.message
