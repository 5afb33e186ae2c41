"""Signals: numbers of at least 1, without units, that tell something about the present step.

A part uses one as `signal ** 0.0`, which fitting turns into a gate, a robust weight or a power law.
"""

from evolution.proposers.symbolic.site import Inapplicable, Site, Vector, pick

Measure = tuple[str, str]  # a name, and an expression that is never negative


def factor(site: Site) -> str:
    return f"{_signal(site)} ** {site.zero()}"


def length_factor(site: Site, vector: Vector) -> str:
    return f"{_defined(site, *_length(site, vector))} ** {site.zero()}"


def _signal(site: Site) -> str:
    if site.signals() and site.rng.random() < 0.35:
        return site.rng.choice(site.signals())
    return _defined(site, *pick(site.rng, [(_present, 6), (_recent, 3), (_age, 1)])(site))


def _defined(site: Site, name: str, measure: str) -> str:
    scaled = f"{site.between(0.03, 1)} * {measure}"
    name = site.program.fresh(name)
    site.add(f"{name} = 1 + np.tanh({scaled})" if site.rng.random() < 0.1 else f"{name} = 1 + {scaled}")
    return name


def _present(site: Site) -> Measure:
    return pick(site.rng, [(_surprise, 3), (_length, 6), (_doubt, 2), (_alignment, 1.5), (_component, 1.5)])(site)


def _surprise(site: Site) -> Measure:
    """The innovation in the metric of a covariance."""
    y = pick(site.rng, ((name, 1) for name in site.innovations()))
    _, H, _, R, _, P, _ = site.program.parameters[:7]
    derived = [name for name in site.covariances("m") if name != R]
    S = derived[-1] if derived else R if H == "h_fun" else f"{H} @ {P} @ {H}.T + {R}"
    return "surprise", f"({y} @ np.linalg.solve({S}, {y}))"


def _variance(site: Site, name: str, axis: str, block: str) -> str:
    return f"np.trace({site.part(name, axis, f'{block}, {block}')})"


def _length(site: Site, vector: Vector | None = None) -> Measure:
    vector = vector or pick(site.rng, ((vector, 1) for vector in site.vectors()))
    fixed = site.program.parameters[2:4]  # Q and R are the steadier yardsticks
    scale = pick(site.rng, ((name, 3 if name in fixed else 1) for name in site.covariances(vector.axis)))
    return vector.name, f"np.sum({vector.text} ** 2) / {_variance(site, scale, vector.axis, vector.block)}"


def _doubt(site: Site) -> Measure:
    """One covariance against another."""
    variances = [
        _variance(site, name, axis, block)
        for axis in "nm"
        for name in site.covariances(axis)
        for block in site.blocks.spatial[axis]
    ]
    P = site.program.parameters[5]
    changing = pick(site.rng, ((text, f"({P}" in text) for text in variances))
    return "doubt", f"{changing} / {pick(site.rng, ((text, text != changing) for text in variances))}"


def _alignment(site: Site) -> Measure:
    u = pick(site.rng, ((vector.text, 1) for vector in site.vectors()))
    v = pick(site.rng, ((vector.text, vector.text != u) for vector in site.vectors()))
    cosine = f"{u} @ {v} / (np.linalg.norm({u}) * np.linalg.norm({v}) + 1e-12)"
    return "alignment", f"({cosine}) ** 2" if site.rng.random() < 0.5 else f"np.exp({cosine})"


def _component(site: Site) -> Measure:
    """One channel of the innovation, most often one that is no position."""
    y = pick(site.rng, ((name, 1) for name in site.innovations()))
    i = pick(site.rng, ((i, 4 if i in site.blocks.others["m"] else 1) for i in range(site.problem.system.m)))
    return "channel_miss", f"{y}[{i}] ** 2 / {site.reading_covariance()}[{i}, {i}]"


def running_average(site: Site, source: Site, value: str, count: int, scalar: bool) -> str:
    """Keeps an average of a value at `source` in memory, for use at `site`. It is stable for any fitted length."""
    slots = site.remember(count, scalar)
    source.add(f"{slots} += ({value} - {slots}) / (1 + {site.between(0.5, 8)})")
    return slots


def _recent(site: Site) -> Measure:
    source = site if site.innovations() and site.rng.random() < 0.5 else site.end()
    name, measure = pick(site.rng, [(_surprise, 3), (_length, 2), (_component, 1.5), (_alignment, 0.5)])(source)
    if name in ("distance", "speed"):  # these change slowly anyway
        raise Inapplicable
    return f"recent_{name}", running_average(site, source, measure, 1, scalar=True)


def _age(site: Site) -> Measure:
    slot = site.remember(1, scalar=True)
    site.add(f"{slot} += 1")
    return "youth", f"(10 / {slot})"
