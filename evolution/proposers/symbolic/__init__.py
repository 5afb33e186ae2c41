"""A proposer that needs no model. It knows F and H, and nothing else of the problem."""

from evolution.proposers.symbolic.proposer import SymbolicProposer

__all__ = ["SymbolicProposer"]
