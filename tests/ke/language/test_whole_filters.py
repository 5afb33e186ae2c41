import contextlib
import json
import random
import re

import pytest

from ke.errors import Refused
from tests.ke.language.programs import random_filter
from tests.ke.language.rollouts import numpy_rmse, rmse
from tests.ke.language.snippets import SYSTEM
from tests.problems import trace


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lidar", "doppler"])
def test_model_written_filters_are_accepted_and_score_as_in_numpy(shared, name):
    candidates = [json.loads(line) for line in (shared / "candidates.jsonl").read_text().splitlines()]
    accepted = 0
    for candidate in candidates:
        source, scores = candidate["source"], []
        with contextlib.suppress(Refused):
            scores.append(rmse(source, name))
            accepted += 1
            if name == "lidar":
                scores.append(rmse(source, name, free=True))
        if scores:
            assert scores == pytest.approx([numpy_rmse(source, name)] * len(scores), rel=1e-6), candidate["name"]
    assert accepted >= 55


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_a_random_filter_scores_as_in_numpy_with_its_numbers_fixed_or_free(seed):
    source, name = random_filter(seed), ("lidar", "doppler")[seed % 2]
    scores = [rmse(source, name), rmse(source, name, free=True)]
    assert scores == pytest.approx([numpy_rmse(source, name)] * 2, rel=1e-8)


def test_a_seed_fixes_a_random_filter():
    assert random_filter(3) == random_filter(3) != random_filter(4)


_WORDS = """None True ... -1 0 10**9 1e308 () [] {} "text" x P np len lambda:0 * ** @ // not in is , : . [ ] ( ) = +=
break return while if else x[0] P.T x>0 (x,P) range(3) np.nan approximate"""


def mutated(seed):
    rng = random.Random(seed)
    tokens = re.findall(r"\d+\.\d+|\w+|\s+|.", random_filter(seed))
    for _ in range(rng.randint(1, 2)):
        place = rng.choice([i for i, token in enumerate(tokens) if token[0].isalnum() or rng.random() < 0.05])
        tokens[place] = rng.choice(_WORDS.split() if rng.random() < 0.6 else [t for t in tokens if t[0].isalnum()])
    return "".join(tokens)


@pytest.mark.slow
def test_a_mangled_source_is_traced_or_refused_with_a_line():
    verdicts = []
    for seed in range(400):
        try:
            trace(mutated(seed), SYSTEM)
            verdicts.append("traced")
        except Refused as refusal:
            assert refusal.line and refusal.reason
            verdicts.append("syntax" if "syntax" in refusal.reason else "refused")
    assert min(map(verdicts.count, ("traced", "refused"))) > 20
