"""What a search says at its end."""

from typing import Any

from ke.selection.rows import FROM_TEXTBOOK
from ke.training.results import as_cost

_NAMED = 5


def story(details: dict[str, Any], recommendation: dict[str, Any], measure: str) -> str:
    winner, counts = details["winner"], details["attempts"]
    ranked = sorted(counts.items(), key=lambda item: -item[1])
    tally = ", ".join(f"{count} {status.replace('_', ' ')}" for status, count in ranked)
    lines = ["", f"{sum(counts.values())} attempts{': ' * bool(tally)}{tally}."]
    if details["tokens"] or details["prompt_tokens"] or details["retries"]:
        usage = "{requests} requests and {retries} retries: {prompt_tokens} tokens read, {tokens} tokens written."
        lines += [usage.format(**details)]
    if details["unscored_tokens"]:
        lines += [f"{details['unscored_tokens']} more tokens are in replies that were saved but not scored."]
    if details["ruled_out"]:
        lines += [f"The best that a stress test ruled out, with their validation {measure}. attempts.jsonl has all:"]
        line = "{validation_rmse:10.5g}  attempt {id}, by {proposer}: {reason}"
        lines += [line.format(**entry) for entry in details["ruled_out"][:_NAMED]]
    if winner["proposer"] is None:
        verdict = "No candidate beat the best row on held-out data and passed the stress tests"
        row, error = recommendation.get("choice", "the start"), winner["validation_rmse"]
        lines += [
            f"{verdict} (proposer: {details['proposer']}).",
            f"So this is {row}, with a validation {measure} of {error:.5g}:",
        ]
    else:
        name = winner["proposer"].removeprefix(FROM_TEXTBOOK)
        origin = f"found by {name}" if name == winner["proposer"] else f"the textbook filter {name}"
        lines += [f"The winner, {origin}, has {winner['validation_rmse']:.5g} on validation:"]
    lines += ["", winner["source"].rstrip(), ""]
    if winner.get("departures"):
        lines += [f"The rise in validation {measure} without each departure from the Kalman step:"]
        for cost in winner["departures"]:
            lines += [f"{as_cost(cost['validation_cost']):>8}  {_short(cost['part'])}"]
            lines += [f"{'':10}(a guard; without it, {cost['guards']})"] if cost.get("guards") else []
        lines += [""]
    return "\n".join(lines)


def _short(text: str) -> str:
    return text if len(text) <= 108 else f"{text[:105]}..."
