"""A problem in plain words, for a language model's prompt. Its figures are from the training split alone."""

import numpy as np

from ke.data.logs.log import Log
from ke.data.logs.names import listed
from ke.data.logs.prepare import Prepared


def describe(log: Log, data: Prepared) -> str:
    train, motion = data.splits[0], data.motion
    if motion.named:
        model = f"The model is {str(log.problem.motion).replace('_', ' ')}, and the measurement measures the position."
    else:
        model = f"F is {data.F.tolist()} and H is {motion.H.tolist()}."
    words = [
        f"The state is [{listed(motion.names, len(motion.names))}], from a user's own log.",
        f"The measurement is [{listed(log.problem.observed, len(motion.H))}]. {model}",
        f"One step is {data.step:g} {'s' if log.in_seconds else 'in its unit of time'}.",
        *["Rates are per step."] * data.per_step,
        *["Steps vary in length, and F and Q follow them."] * bool((train.dt != data.step).any()),
        *["The origin is arbitrary, so use differences of positions, never x or z by itself."] * bool(data.floating),
        f"The score is the error in {listed(motion.names[i] for i in motion.score)}.",
    ]
    errors = np.linalg.norm(train.measurements - np.nan_to_num(train.truth) @ motion.H.T, axis=1)
    errors = errors[~np.isnan(errors) & ~np.isnan(train.truth[:, motion.H.any(axis=0)]).any(axis=1)]
    if len(errors):
        median, rare = np.quantile(errors, [0.5, 0.99])
        words.append(
            f"The error of a measurement has a median of {median:.3g}, and one in a hundred is over {rare:.3g}."
        )
    if missing := np.isnan(train.measurements).mean():
        words.append(f"{missing:.1%} of the values read are missing.")
    return " ".join(words)
