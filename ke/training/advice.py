"""The sentences that a run ends with: what to ship, what that gains, and what limits it.

The choice was made without the test split, which only measures it here.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ke.filters.dataset import Dataset
from ke.filters.held_out import Gain, Units, gain_over
from ke.filters.shares import WILD, outage_share, slowness, wild_share
from ke.training.results import Row
from ke.training.rows import PLAIN, TEXTBOOK_ROWS

FROM_TEXTBOOK = "textbook:"  # in place of a proposer, before the name of a textbook filter
_ONLY_THEMSELVES = ("okf", *TEXTBOOK_ROWS)  # methods whose checkpoint holds them, whatever is recommended
_FAR = 0.1  # a gain that nobody would leave unexplained
_LEVEL = 0.02  # filters this close in RMSE are as good as each other
_NAMES = {
    "obs": "the raw measurements (obs)",
    "kf": "the textbook Kalman filter (kf)",
    "okf": "the tuned Kalman filter (okf)",
}


def advice(
    recommendation: dict[str, Any],
    method: str,
    dataset: Dataset,
    errors: Mapping[str, Tensor],
    rows: dict[str, Row],
    note: str,
) -> dict[str, Any]:
    """The recommendation with the test split's figures, and its `text`. Empty without a recommendation."""
    if not recommendation:
        return {}
    choice = recommendation["choice"]
    ours = errors.get(method if choice == "discovered" else choice)
    if ours is None:
        return recommendation | {"text": ["Ship nothing yet: the filter that was chosen fails on the test split."]}
    others = [name for name in PLAIN if name in errors and name != choice]
    if choice == "kf" and torch.equal(errors.get("okf", ours), ours):  # okf has kept its noise, so it is no alternative
        others = [name for name in others if name != "okf"]
    units, level, facts = Units(dataset), dataset.level(ours.mean()), {}
    subject = "the raw measurements have" if choice == "obs" else "it has"
    figure = f"{'a' if dataset.system.by_likelihood else 'an'} {dataset.system.measure} of {level:.4g}"
    text = [_what_to_ship(recommendation, method), f"On test {subject} {figure}."]
    if versus := min(others, key=lambda name: errors[name].sum().item(), default=""):
        gain = gain_over(units.sums(0, ours), units.sums(0, errors[versus]), units.steps(0))
        text[-1], facts = f"{text[-1]} {_gain(gain, versus, units)}", {"versus": versus, **gain._asdict()}
    if rival := min((errors.keys() & TEXTBOOK_ROWS) - {method}, key=lambda name: errors[name].sum().item(), default=""):
        other = gain_over(units.sums(0, errors[rival]), units.sums(0, ours), units.steps(0))
        text += [_rival(rival, other)] * (other.gain > _FAR)
    if dataset.system.by_likelihood:
        return (
            recommendation | facts | {"text": text + _without_truth(rows[method if choice == "discovered" else choice])}
        )
    near_obs = bool(ours.sum() > errors["obs"].sum() / 2)  # or else the filter has dealt with the sensor's faults
    text += [" ".join(_limits(dataset, ours, recommendation["held_out"], near_obs, "Warning:" in note))]
    if covariance := rows[method].get("covariance"):
        share = covariance["in_gate"]
        remark = ", so widen it on data like this" * (share < 0.9)
        text.append(f"The 95% gate of the checkpoint's P holds {share:.0%} of the test steps{remark}.")
    if (smoothed := rows[method].get("smoothed", {})) and choice != "obs":
        offline = smoothed.get("refused") or f"the checkpoint's filter has an RMSE of {smoothed['rmse']:.4g} on test."
        text.append(f"For recorded tracks, with `apply --smooth`, {offline}")
    return recommendation | facts | {"text": text}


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


def _what_to_ship(recommendation: dict[str, Any], method: str) -> str:
    choice, held = recommendation["choice"], "checkpoints/best.ckpt"
    if choice == "discovered":
        proposer = ascii(recommendation["proposer"])[1:-1]
        name = proposer.removeprefix(FROM_TEXTBOOK)
        found = f"the filter that {proposer} found" if name == proposer else f"the tuned textbook filter {name}"
        return f"Ship {found}, in {held}: it clearly beats every plain filter on held-out data."
    errors = recommendation["held_out"]["rmse"]  # okf may have kept the noise of kf
    other = method in _ONLY_THEMSELVES and errors.get(method) != errors.get(choice)
    if choice == "obs":
        text = "Ship no filter: none clearly beats the raw measurements on held-out data."
        passes = f"{held} passes them on, and adds a covariance and what is not measured."
        text += f" If you need the rest of the state, {held} has {method}." if other else f" {passes}"
    else:
        text = f"Ship {_NAMES[choice]}: nothing clearly beats it on held-out data."
        text += f" {held} has {f'{method}, which is not clearly better' if other else 'it'}."
    if best := recommendation.get("runner_up"):
        gain = Gain(best["gain"], best["low"], best["high"])
        found = (
            f"The search's best, attempt {best['id']}," if best["id"] > 0 else "The search's best, a textbook filter,"
        )
        text += f" {method if other else found} gains {_interval(gain)} there over {best['versus']}"
        text += ", which is too little for its size, or validation does not bear it out." if gain.low > 0 else "."
    return text


def _gain(gain: Gain, versus: str, units: Units) -> str:
    text = f"The gain over the best plain alternative, {_NAMES[versus]}, "
    text += f"is {_interval(gain)} across {units.counts[0]} {units.name}."
    if gain.low < -_LEVEL:
        doubt = "Test and held-out data disagree, so this" if gain.gain < -_LEVEL else "This"
        return f"{text} {doubt} log cannot tell which is better: record more tracks before you rely on either."
    return f"{text} The two are level." if gain.high < _LEVEL and gain.low <= 0 else text


def _rival(name: str, gain: Gain) -> str:
    text = f"On test {name} gains {_interval(gain)} over that, which held-out data did not show clearly."
    return (
        f"{text} If the test split is what you expect to meet, fit it with `--method {name}`, and check it on new data."
    )


def _interval(gain: Gain) -> str:
    value, low, high = (f"{round(number, 3) + 0:+.1%}" for number in gain)
    return f"{value} (90% interval {low} to {high})"


def _limits(dataset: Dataset, errors: Tensor, held_out: dict[str, Any], near_obs: bool, warned: bool) -> Iterator[str]:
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
    if held_out["cross_validated"] and held_out["units"] < 100:
        yield f"The choice rests on {held_out['units']} {held_out['unit']}; more could show a smaller gain to be real."
