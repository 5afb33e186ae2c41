"""The sentences that a run ends with: what to ship, what that estimates, what it gains, and how sure that is.

The choice was made without the test split, which only measures it here.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ke.filters.dataset import Dataset
from ke.filters.shares import WILD, outage_of_row, outage_share, slowness, wild_share
from ke.filters.units import TRACKS, Units
from ke.selection.interval import Gain, gain_over
from ke.selection.rows import DISCOVERED, FROM_TEXTBOOK, SHIPPABLE
from ke.training.results import Row

_LEVEL = 0.02  # filters this close in RMSE are as good as each other
_RUNAWAY = 10  # times the error of the worst other row. Such a filter has failed, whatever its interval
_NEARLY_ALL = 0.8  # of a gain
_MANY_UNITS = 5  # with fewer, it is no news that one of them holds most of a gain
_NAMES = {
    "obs": "the raw measurements (obs)",
    "kf": "the textbook Kalman filter (kf)",
    "okf": "the tuned Kalman filter (okf)",
    "okf_full": "the Kalman filter with fully fitted noise (okf_full)",
    "robust": "the Kalman filter that distrusts outliers (robust)",
    "imm": "the bank of motion modes (imm)",
}
_ESTIMATES = {
    "se": "It estimates the state now, at each measurement (se).",
    "nsp": "It predicts the state one step ahead of each measurement (nsp); `--task se` estimates it now.",
}


def advice(
    recommendation: dict[str, Any],
    method: str,
    dataset: Dataset,
    losses: Mapping[str, Tensor],
    rows: dict[str, Row],
    note: str,
) -> dict[str, Any]:
    """The recommendation with the test split's figures, and its `text`. Empty without a recommendation."""
    if not recommendation:
        return {}
    found, shipped = dict(recommendation), method if method in SHIPPABLE else recommendation["choice"]
    if (ours := losses.get(method)) is None:
        return found | {"text": ["Ship nothing yet: the filter that was chosen fails on the test split."]}
    system, level = dataset.system, dataset.level(ours.mean())
    text = [f"{_what_to_ship(found, shipped, method)} {_ESTIMATES[dataset.task]}"]
    text += [f"On test its {system.measure} is {level:.4g}."]
    others = [name for name in SHIPPABLE if name in losses and name not in (method, shipped)]
    others = [name for name in others if not torch.equal(losses[name], ours)]
    if others and level > _RUNAWAY * max(dataset.level(losses[name].mean()) for name in others):
        figure = f"Its {system.measure} there is {level:.4g}, far above that of every other row"
        return found | {
            "text": [f"Ship nothing yet: the filter that was chosen runs away on the test split. {figure}."]
        }
    if versus := min(others, key=lambda name: losses[name].sum().item(), default=""):
        units = Units.of(dataset)
        gain = gain_over(ours, losses[versus], units, system.by_likelihood)
        text[-1] += f" Its gain over the best other row, {_NAMES[versus]}, is {_interval(gain)}, "
        text[-1] += " ".join([f"across {units.in_words()}.", *_how_sure(gain, losses[versus] - ours, dataset, units)])
        found |= {"versus": versus, **gain._asdict()}
    if system.by_likelihood:
        return found | {"text": text + _without_truth(rows[method])}
    near_obs = bool(ours.sum() > losses["obs"].sum() / 2)  # or else the filter has dealt with the sensor's faults
    text += [" ".join(_limits(dataset, ours, near_obs, "Warning:" in note))]
    if covariance := rows[method].get("covariance"):
        share = covariance["in_gate"]
        remark = ", so widen it on data like this" * (share < 0.9)
        text.append(f"The 95% gate of the checkpoint's P holds {share:.0%} of the test steps{remark}.")
    if (smoothed := rows[method].get("smoothed", {})) and shipped != "obs":
        offline = smoothed.get("refused") or f"the checkpoint's filter has an RMSE of {smoothed['rmse']:.4g} on test."
        text.append(f"For recorded tracks, with `apply --smooth`, {offline}")
    return found | {"text": text}


def _what_to_ship(recommendation: dict[str, Any], choice: str, method: str) -> str:
    held = "checkpoints/best.ckpt"
    if choice == "obs":
        passes = f"{held} passes them on, and adds a covariance and what is not measured."
        return f"Ship {_NAMES[choice]}: no filter beats them on held-out data. {passes}"
    if choice == DISCOVERED:
        textbook = recommendation["proposer"].removeprefix(FROM_TEXTBOOK)  # as searches before format 6 name one
        name = _NAMES.get(textbook) or f"the discovered filter ({method}), whose source is best_filter.py"
    else:
        name = _NAMES[choice]
    preferred = recommendation.get("preferred", recommendation["choice"])  # before format 6, it was the choice
    if preferred in (choice, DISCOVERED):
        return f"Ship {held}, which holds {name}."
    errors = recommendation["held_out"]["rmse"]
    figures = f", with {errors[preferred]:.4g} against {errors[choice]:.4g}" if {preferred, choice} <= {*errors} else ""
    return (
        f"{held} holds {name}. Held-out data favours {_NAMES[preferred]}{figures}, so before you ship it try the "
        "default method, which chooses among all rows."
    )


def _interval(gain: Gain) -> str:
    value, low, high = (f"{round(number, 3) + 0:+.1%}" if number > -2 else "below -200%" for number in gain)
    return f"{value} (90% interval {low} to {high})"


def _how_sure(gain: Gain, savings: Tensor, dataset: Dataset, units: Units) -> Iterator[str]:
    """`savings` is the other row's loss less ours, at each scored row."""
    if gain.low > 0:
        yield "That gain is clear."
    elif gain.low > -_LEVEL and gain.high < _LEVEL:
        yield "The two are level."
        return
    elif gain.high < 0:
        yield "That row is ahead on this test split: record more tracks before you rely on either."
    else:
        yield "This log cannot tell which of the two is better: more tracks could."
    outages, shares = outage_of_row(dataset), savings.cpu() / savings.sum().item()
    what = "gain" if gain.gain > 0 else "loss"
    if (outages.bincount(shares)[1:] > _NEARLY_ALL).any():
        yield f"Nearly all of this {what} is in one outage."
    elif len(units) >= _MANY_UNITS and units.sums(shares).max() > _NEARLY_ALL:
        yield f"Nearly all of this {what} is in one of the {units.name}."
    groups = dataset.tracks.groups
    if units.name == TRACKS and groups is not None and (count := len(groups.unique())) < len(groups):
        yield f"The tracks come from {'one group' if count == 1 else 'two groups'}, and other groups may differ more."


def _without_truth(row: Row) -> list[str]:
    whiteness = (
        "Its innovations are white, so the measurements hold little more that it could have predicted."
        if row["white"]
        else f"Its innovations are not white (an autocorrelation of {row['autocorrelation']:+.2f}): the model misses "
        "some of the motion, or the sensor's errors drift."
    )
    return [
        f"It predicts the next measurement to {row['median_prediction_error']:.3g} in the median, and "
        f"{row['innovations_in_gate']:.0%} of them fall inside its 95% gate. {whiteness}",
        "What measurements alone cannot tell: a constant offset, a delay, a wrong scale or a slow drift all pass for "
        "motion, so the filter keeps them and its standard deviations leave them out. "
        + (
            f"On the few test rows with truth its RMSE is {row['rmse']:.4g}."
            if "rmse" in row
            else "Only truth can show them."
        ),
    ]


def _limits(dataset: Dataset, errors: Tensor, near_obs: bool, warned: bool) -> Iterator[str]:
    outages, wild, slow = outage_share(dataset, errors), wild_share(errors), slowness(dataset)
    yield "What limits it:"
    if outages > 0.4:
        yield f"outages hold {outages:.0%} of the squared error, and only a second sensor can see through them."
    elif wild > 0.5:
        yield f"the worst {WILD:.0%} of the steps hold {wild:.0%} of the squared error."
    elif slow > 0.8 and near_obs:
        yield f"the sensor's errors drift slowly (a correlation of {slow:.2f} from row to row),"
        yield "so averaging cannot remove them."
    else:
        yield "the sensor's noise, and motion that is not modelled. No outage or burst stands out."
    if warned and near_obs:
        yield "Acting on the warning about the log may gain more than any filter."
