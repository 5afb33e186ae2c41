"""The general parts that a filter is built from. Each changes one variable, and enters as no change at all."""

import ast
from collections.abc import Callable

from evolution.proposers.symbolic.roles import GAIN, Role, is_covariance, is_vector
from evolution.proposers.symbolic.signals import factor, length_factor, running_average
from evolution.proposers.symbolic.site import Inapplicable, Site, Vector, pick
from ke.language.parsing import expression

Part = Callable[[Site, str], None]


def parts_for(role: Role) -> list[tuple[Part, float]]:
    if is_covariance(role):
        return [(stretch_covariance, 5), (scale, 2), (scale_block, 2), (widen, 1.5)]
    if role == Role("n", 1):
        return [(correct, 6), (rescale_component, 0.5), (pull, 0.7)]
    if is_vector(role):
        return [(correct, 2), (scale, 1), (soften, 1)]
    return [(scale, 1), (scale_rows, 1)] if role == GAIN else []


def _maybe_varying(site: Site, constant: str, chance: float) -> str:
    return f"{constant} * {factor(site)}" if site.rng.random() < chance else constant


def _direction(site: Site, axis: str) -> Vector:
    """The state's own noise tends to follow its motion, and a sensor's its line of sight; but any may be tried."""
    likely = "speed" if axis == "n" else "distance"
    return pick(site.rng, ((vector, 5 if vector.name == likely else 1) for vector in site.vectors()))


def scale(site: Site, name: str) -> None:
    site.add(f"{name} = {name} * {site.one()} * {factor(site)}")


def stretch_covariance(site: Site, name: str) -> None:
    """One deviation along a vector and another across it."""
    axis = site.roles[name].axes[0]
    blocks, direction = site.blocks.spatial[axis], _direction(site, axis)
    if not blocks or site.blocks.dimensions == 1:
        raise Inapplicable
    blocks = blocks if site.rng.random() < 0.8 else [site.rng.choice(blocks)]
    along, across = _maybe_varying(site, site.one(), 0.25), site.one()
    # An error in the vector's angle moves its tip in proportion to its length.
    is_angular = site.rng.random() < (0.7 if direction.name == "distance" else 0.15)
    across = f"{across} * {length_factor(site, direction)}" if is_angular else _maybe_varying(site, across, 0.25)
    site.add(f"{name} = transformed({name}, stretch({direction.text}, {along}, {across}), {', '.join(blocks)})")


def scale_block(site: Site, name: str) -> None:
    axis = site.roles[name].axes[0]
    size = site.problem.system.n if axis == "n" else site.problem.system.m
    blocks = [(block, 3.0) for block in site.blocks.spatial[axis] if site.part(name, axis, block) != name]
    block = pick(site.rng, blocks + [(str(i), 3 if i in site.blocks.others[axis] else 0.3) for i in range(size)])
    identity = "" if block.isdigit() else f" * np.eye({site.blocks.dimensions})"
    site.add(f"{name} = transformed({name}, {site.one()} * {factor(site)}{identity}, {block})")


def widen(site: Site, name: str) -> None:
    """More doubt in the direction of the last error."""
    errors = site.corrections() if site.roles[name].axes == "nn" else site.innovations()
    error = pick(site.rng, ((error, 1) for error in errors))
    site.add(f"{name} = {name} + {site.between(0.01, 0.05)} * np.outer({error}, {error})")


def correct(site: Site, name: str) -> None:
    """Moves a block of a vector by another vector, or by its running average."""
    axis = site.roles[name].axes
    block = pick(site.rng, ((block, 1 + order) for order, block in enumerate(site.blocks.spatial[axis])))
    if site.rng.random() < 0.35:
        source = site if site.corrections() else site.end()
        averaged = pick(site.rng, ((v, v.is_noise and v.name != "drift") for v in source.vectors()))
        push = running_average(site, source, averaged.text, site.blocks.dimensions, scalar=False)
    else:
        push = pick(
            site.rng, ((v.text, 0.05 if v.name == "distance" else 1 + (v.name == "drift")) for v in site.vectors())
        )
    direction = _direction(site, site.rng.choice([axis, axis, "n", "m"])).text
    if direction != push and site.blocks.dimensions > 1 and site.rng.random() < 0.6:
        site.add(f"{site.part(name, axis, block)} += stretch({direction}, {site.zero()}, {site.zero()}) @ {push}")
    elif site.rng.random() < 0.5:  # two terms, so that it can change its sign with the signal
        site.add(f"{site.part(name, axis, block)} += 0.1 * ({site.one()} * {factor(site)} - 1) * {push}")
    else:
        site.add(f"{site.part(name, axis, block)} += {site.zero()} * {push}")


def rescale_component(site: Site, name: str) -> None:
    i = site.rng.randrange(site.problem.system.n)
    if i in site.problem.system.floating:
        raise Inapplicable
    site.add(f"{name}[{i}] *= {_maybe_varying(site, site.one(), 0.5)}")


def pull(site: Site, name: str) -> None:
    """Towards the origin, the more the less is known: what a prior on the state does."""
    _, _, _, R, _, P, _ = site.program.parameters[:7]
    blocks = site.blocks.spatial["n"][bool(site.problem.system.floating) :]  # the first is the position
    block = pick(site.rng, ((block, 1) for block in blocks))
    site.add(f"{name} += {site.zero()} * {P}[:, {block}] @ {name}[{block}] / np.trace({R})")


def soften(site: Site, name: str) -> None:
    """A robust function of each channel on its own."""
    deviations = f"{name} ** 2 / np.diag({site.reading_covariance()})"
    site.add(f"{name} = {name} * (1 + {site.between(0.05, 1)} * {deviations}) ** {site.zero()}")


def scale_rows(site: Site, name: str) -> None:
    block = pick(site.rng, ((block, 1) for block in site.blocks.spatial["n"]))
    site.add(f"{name}[{block}] *= {_maybe_varying(site, site.one(), 0.7)}")


def vary_constant(site: Site) -> None:
    """Lets a constant of the statement at the site depend on a signal."""
    statement = site.program.body[site.index]
    places = [
        (parent, child)
        for parent in ast.walk(statement)
        for child in ast.iter_child_nodes(parent)
        if _is_coefficient(child, parent)
    ]
    parent, child = pick(site.rng, ((place, 1) for place in places))
    varying = ast.BinOp(child, ast.Mult(), expression(factor(site)))  # type: ignore[arg-type]
    for field, value in ast.iter_fields(parent):
        if value is child:
            setattr(parent, field, varying)
        elif isinstance(value, list):
            value[:] = [varying if item is child else item for item in value]


def _is_coefficient(node: ast.AST, parent: ast.AST) -> bool:
    number = node.operand if isinstance(node, ast.UnaryOp) else node
    if not (isinstance(number, ast.Constant) and isinstance(number.value, float) and number.value > 1e-9):
        return False
    return isinstance(parent, ast.Call) or (isinstance(parent, ast.BinOp) and not isinstance(parent.op, ast.Pow))
