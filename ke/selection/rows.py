"""The names of the rows that runs share. This module imports nothing, so that `--help` needs no torch."""

PLAIN = ("obs", "kf", "okf", "okf_full")  # no filter, and the Kalman filter with three kinds of noise
TEXTBOOK_ROWS = ("robust", "imm")
SHIPPABLE = (*PLAIN, *TEXTBOOK_ROWS)  # without a search, from simple to complex
DISCOVERED = "discovered"  # what a recommendation calls the filter of a search
FROM_TEXTBOOK = "textbook:"  # in place of a proposer, before the name of a textbook filter
