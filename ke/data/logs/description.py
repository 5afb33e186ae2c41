"""A problem in plain words, for a language model's prompt. Its figures are from the training split alone."""

import numpy as np

from ke.data.logs.checks import measurement_errors
from ke.data.logs.log import Log
from ke.data.logs.names import listed
from ke.data.logs.prepare import Prepared

_LIKELIHOOD = (
    "Truth is lacking, so in place of the RMSE stands a score from the Student-t likelihood of the next measurement, "
    "under the x and P that the step returns and the fitted Q and R. Lower is better, and P must be honest."
)


def describe(log: Log, data: Prepared) -> str:
    train, space, system = data.splits[0], data.space, data.system
    words = [
        f"The state is [{listed(space.names, system.n)}], from a user's own log.",
        f"The measurement is [{listed(log.problem.observed, system.m)}].",
    ]
    if space.named:
        words.append(f"The model is {str(log.problem.motion).replace('_', ' ')}, and the position is measured.")
    if space.hidden and space.given:
        words.append(f"There is no truth for {listed(space.names[i] for i in space.hidden)}.")
    for unit, names in ("radians", log.problem.radians), ("degrees", log.problem.degrees):
        words += [f"Angles in {unit}: {listed(names)}."] * bool(names)
    words += [
        f"One step is {system.dt:g} {'s' if log.in_seconds else 'in its unit of time'}.",
        *["Rates are per step."] * data.per_step,
        *["Steps vary in length, and F and Q follow them."] * bool((train.dt != system.dt).any()),
        *["The origin is arbitrary, so use differences of positions, never x or z by itself."] * bool(system.floating),
        _LIKELIHOOD
        if system.by_likelihood
        else f"The score is the error in {listed(space.names[i] for i in space.score)}.",
    ]
    for name, values in zip(system.inputs, train.inputs.T, strict=True):
        low, high = np.quantile(values, [0.01, 0.99])
        words.append(f"The input {listed([name])} mostly lies between {low:.3g} and {high:.3g}.")
    errors = np.linalg.norm(measurement_errors(train.truth, train.inputs, system, train.measurements), axis=1)
    errors = errors[~np.isnan(errors)]
    if len(errors):
        median, rare = np.quantile(errors, [0.5, 0.99])
        words.append(
            f"The error of a measurement has a median of {median:.3g}, and one in a hundred is over {rare:.3g}."
        )
    if missing := np.isnan(train.measurements).mean():
        words.append(f"{missing:.1%} of the values read are missing.")
    return " ".join(words)
