"""Fuzzes the reply parser and the filter language: `python -m tests.fuzzing.fuzz --minutes 10`.

Files of JSON lines may follow, with more texts to damage: a filter's `source`, or a reply's `text` and `prefill`.
"""

import argparse
import faulthandler
import itertools
import json
import random
import signal
import tempfile
import time
import traceback
import warnings
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import hypothesis
from hypothesis import strategies

from tests.fuzzing import targets, texts

HANG = 10  # CPU seconds on one text
ROUND = 300  # draws


class Hang(BaseException):
    pass


def cases(seed, count, corpus=(), replies=()):
    """Each is a target and its text. They are run outside Hypothesis, which raises the recursion limit."""
    drawn = {}

    @hypothesis.seed(seed)
    @hypothesis.settings(max_examples=count, deadline=None, database=None, suppress_health_check=hypothesis.HealthCheck)
    @hypothesis.given(strategies.integers(0, 2**64), strategies.text(max_size=6))
    def draw(number, noise):
        rng = random.Random(f"{seed} {number} {noise!a}")
        is_reply = rng.random() < 0.25
        text = texts.reply(rng, corpus, replies) if is_reply else texts.source(rng, corpus)
        if rng.random() < 0.05:
            place = rng.randint(0, len(text))
            text = text[:place] + noise + text[place:]
        drawn[text] = targets.read_reply if is_reply else targets.evaluate_source

    draw()
    return [(target, text) for text, target in drawn.items()]


def verdict(target, text):
    """The same text always meets the same system, task and engine."""
    with warnings.catch_warnings(action="ignore"):
        return target(text, random.Random(ascii(text)))


@contextmanager
def _watched():
    """A hang in Python raises. One in C takes no exception, so it ends the process with a traceback."""

    def stop(*_):
        raise Hang

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, HANG)
    signal.setitimer(signal.ITIMER_VIRTUAL, HANG + 2)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--minutes", type=float, default=10, help="of CPU time")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    records = [json.loads(line) for path in options.files for line in path.read_bytes().splitlines()]
    corpus = [record["source"] for record in records if "source" in record]
    replies = [record.get("prefill", "") + record["text"] for record in records if "text" in record]
    folder = Path(tempfile.mkdtemp(prefix="fuzz-"))
    print(f"The text at hand, and each that shows a fault, is kept in {folder}.", flush=True)
    faulthandler.enable()
    faulthandler.register(signal.SIGVTALRM, chain=True)

    verdicts, slowest, start = Counter(), 0.0, time.process_time()
    rounds = (cases(f"{options.seed} {number}", ROUND, corpus, replies) for number in itertools.count())
    for target, text in itertools.chain.from_iterable(rounds):
        if (began := time.process_time()) - start > 60 * options.minutes:
            break
        (folder / "at-hand.json").write_text(json.dumps({"target": target.__name__, "text": text}))
        try:
            with _watched():
                verdicts[verdict(target, text)] += 1
        except (Exception, Hang):
            verdicts["fault"] += 1
            kept = (folder / "at-hand.json").rename(folder / f"fault-{verdicts['fault']}.json")
            print(kept, traceback.format_exc(limit=-4)[-1500:], sep="\n", flush=True)
        slowest = max(slowest, time.process_time() - began)
    print(
        f"{verdicts.total()} texts in {began - start:.0f} CPU seconds, the slowest in {slowest:.1f}: {dict(verdicts)}"
    )
    raise SystemExit("fault" in verdicts)


if __name__ == "__main__":
    main()
