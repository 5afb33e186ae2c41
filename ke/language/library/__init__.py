"""Everything that a filter may call. Importing a module here enters its functions in the registry."""

from ke.language.library import (  # noqa: F401
    classes,
    containers,
    creation,
    decompositions,
    distributions,
    elementwise,
    joining,
    linalg,
    mapping,
    ordering,
    polynomials,
    products,
    python_builtins,
    reductions,
    scalar_math,
    shapes,
    standard_library,
)
