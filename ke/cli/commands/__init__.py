"""The commands that need no Trainer flags, one a module.

A module's docstring is its help. It has `add_flags(parser)` and `run(flags)`, and only `run` imports anything heavy.
"""
