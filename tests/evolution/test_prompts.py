from dataclasses import replace

import pytest

from evolution.clues import Clues
from evolution.prompts import Prompter
from evolution.proposers.base import Parent, Problem, Request
from evolution.weaknesses import weaknesses
from ke.data.system import System
from ke.errors import InputError
from ke.filters.dataset import Dataset
from ke.filters.kalman import KALMAN_STEP
from tests.problems import kalman_with, ragged

PROBLEM = Problem("Boats on a lake.", System.constant_velocity(2, dt=0.25), "se", memory_size=5)
BETTER = Parent("def approximate(F, H, Q, R, state, P, z):\n    return state, P  # {{ kept }} <as is>\n", 1.25)
WORSE = Parent("def approximate(F, H, Q, R, x, P, z):\n    return 2 * x, P\n", 3.5)
REQUEST = Request((BETTER, WORSE), children=7, seed=0)


def text(problem=PROBLEM, request=REQUEST, **options):
    return Prompter(**options).prompt(problem, request).text


def prompts(problem=PROBLEM, **options):
    prompter = Prompter(**options)
    return [prompter.prompt(problem, replace(REQUEST, seed=seed)) for seed in range(100)]


def test_the_prompt_states_the_problem_and_shows_the_best_parent_last():
    facts = ["Boats on a lake.", "F = [[1,0,0.25,0],", "H = [[1,0,0,0],[0,1,0,0]]", "5 floats"]
    facts += ["3.5", WORSE.source, "1.25", BETTER.source, "Write 7 "]
    places = [text().index(fact) for fact in facts]
    assert places == sorted(places)
    assert "Write one " in text(request=replace(REQUEST, children=1))


def test_the_order_follows_the_task():
    assert "predicts, then updates" in text()
    nsp = text(replace(PROBLEM, task="nsp"))
    assert "updates with z, then predicts" in nsp
    assert "predicts, then updates" not in nsp


def test_doppler_and_h_fun_are_explained_only_where_they_occur():
    assert "H changes" in text(replace(PROBLEM, system=System.constant_velocity(3, doppler=True)))
    parent = Parent(WORSE.source.replace("H", "h_fun"), 1.0)
    assert "H = h_fun(x, z)" in text(request=replace(REQUEST, parents=(parent,)))
    assert "H changes" not in text()
    assert "h_fun" not in text()


def test_the_seed_draws_the_change():
    assert prompts() == prompts()
    assert len({prompt.text for prompt in prompts()}) > 15
    assert len({prompt.text for prompt in prompts(suggest_change=False)}) == 1


def test_no_change_is_suggested_that_the_parent_has_made_and_some_prompts_invite_a_structure():
    def changes(source):
        requests = (replace(REQUEST, parents=(Parent(source, 1.0),), seed=seed) for seed in range(300))
        prompter = Prompter()
        return [prompter.prompt(PROBLEM, request).text for request in requests]

    plain, robust = changes(KALMAN_STEP["se"]), changes(kalman_with("surprise = 1 + y @ y", "R = R * surprise"))
    assert any("heavy tails" in prompt for prompt in plain) and not any("heavy tails" in prompt for prompt in robust)
    assert 50 < sum("Bank(P, memory, parts)" in prompt for prompt in plain) < 100
    assert any("run a bank of modes" in prompt for prompt in plain) and not any("split one" in p for p in plain)


def test_the_prompt_tells_the_start_the_fitting_the_tests_the_noise_and_what_happened():
    system, noise, tracks = ragged("lidar")
    dataset = Dataset(system, "se", tracks)
    problem = replace(PROBLEM, fitted=True, max_operations=77, splits="Fitted on 5 tracks.", clues=Clues(delay=0.5))
    weak = weaknesses(dataset, dataset.latest_measurements())
    request = Request((replace(BETTER, noise=noise),), 1, 0, weak, ("no `os`",), ("Added `a`: +3.0% in RMSE",))
    facts = ["late by 0.5", "A track starts", "77 operations", "pin a number", "Fitted on 5 tracks.", "Stress tests"]
    facts += [f"R [{noise.R[0, 0].sqrt():.3g}, ", "where the track's age in steps is at most", "without a measurement"]
    assert not [fact for fact in [*facts, "+3.0% in RMSE", "no `os`"] if fact not in text(problem, request)]


def test_memory_is_never_mentioned_when_there_is_none():
    assert not any("memory" in p.text + p.prefill for p in prompts(replace(PROBLEM, memory_size=0), prefill=True))


def test_the_prefill_is_the_best_parents_signature_with_memory_if_the_change_needs_it():
    tails = set()
    for prompt in prompts(prefill=True):
        tail = ", memory" if "memory" in prompt.text.splitlines()[-1] else ""
        start = f"```python\ndef approximate(F, H, Q, R, state, P, z{tail}):\n"
        assert prompt.messages[1:] == [{"role": "assistant", "content": start}]
        tails.add(tail)
    assert len(tails) == 2
    assert [message["role"] for message in prompts()[0].messages] == ["user"]


def test_the_prompt_leaves_a_small_context_room():
    doppler = replace(PROBLEM, system=System.constant_velocity(3, doppler=True))
    lengths = sorted(len(prompt.text) for prompt in prompts(doppler))
    assert lengths[50] < 2200 and lengths[-1] < 3300  # those that invite a structure list the helpers


def test_a_users_template_may_extend_the_shipped_one(tmp_path):
    path = tmp_path / "mine.jinja"
    path.write_text('{% extends "default.jinja" %}{% block request %}Give me {{ children }}.{% endblock %}')
    assert "Boats" in text(template=str(path))
    assert text(template=str(path)).endswith("Give me 7.")


@pytest.mark.parametrize(("content", "cause"), [(None, "not a file"), ("{{ typo }}", "typo"), ("{% if %}", "failed")])
def test_a_bad_template_is_named(tmp_path, content, cause):
    path = tmp_path / "mine.jinja"
    if content:
        path.write_text(content)
    with pytest.raises(InputError, match=f"mine.jinja.*{cause}"):
        text(template=str(path))
