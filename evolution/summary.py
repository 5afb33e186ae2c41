"""What a search says at its end."""

from typing import Any


def story(details: dict[str, Any]) -> str:
    winner, counts = details["winner"], details["attempts"]
    tally = ", ".join(f"{count} {status}" for status, count in sorted(counts.items(), key=lambda item: -item[1]))
    lines = ["", f"{sum(counts.values())} attempts{': ' * bool(tally)}{tally}."]
    if details["tokens"] or details["prompt_tokens"] or details["retries"]:
        usage = "{requests} requests and {retries} retries: {prompt_tokens} tokens read, {tokens} tokens written."
        lines += [usage.format(**details)]
    if details["unscored_tokens"]:
        lines += [f"{details['unscored_tokens']} more tokens are in replies that were saved but not scored."]
    if winner["proposer"] is None:
        verdict = "No candidate both beat the start and passed the stress tests, so the start is returned"
        lines += [f"{verdict} (proposer: {details['proposer']}):"]
    else:
        lines += [f"The winner, found by {winner['proposer']}:"]
    lines += ["", winner["source"].rstrip(), ""]
    if winner.get("departures"):
        lines += ["The rise in validation RMSE without each departure from the Kalman step:"]
        lines += [f"{cost['validation_cost']:+8.2%}  {_short(cost['part'])}" for cost in winner["departures"]] + [""]
    return "\n".join(lines)


def _short(text: str) -> str:
    return text if len(text) <= 108 else f"{text[:105]}..."
