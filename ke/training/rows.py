"""The names of the rows that every run shares. They are apart from `results`, so that `--help` needs no torch."""

PLAIN = ("obs", "kf", "okf")  # what needs no search, from simple to complex
TEXTBOOK_ROWS = ("robust", "imm")
