import json
import random
import re
from dataclasses import replace

import numpy as np
import pytest

from evolution.clues import Clues, Drive, Error, Prior, Scaling
from evolution.proposers.base import Parent, Problem, Request
from evolution.proposers.mixed import MixedProposer
from evolution.proposers.symbolic import SymbolicProposer
from evolution.proposers.symbolic.crossover import cross
from evolution.syntax.program import Program, line_count
from evolution.syntax.simplify import departures
from evolution.syntax.tidy import renumbered
from ke.data.system import System, as_matrix
from ke.data.tracks import Tracks
from ke.errors import Refused
from ke.filters.dataset import Dataset
from ke.filters.kalman import KALMAN_STEP
from ke.filters.runner import Runner
from tests import oracle
from tests.problems import kalman_with, ragged

CHAIN = [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]
SYSTEMS = {
    "plane": System.constant_velocity(2),
    "radar": System.constant_velocity(3, doppler=True),
    "line": System.constant_velocity(1, dt=0.1),
    "walk": System(as_matrix(np.eye(3)), as_matrix(np.eye(3)), (0, 1, 2)),
    "interleaved": System(as_matrix(np.kron(np.eye(2), CHAIN)), as_matrix(np.eye(6)[[0, 3]]), (0, 3)),
    "dense": System(as_matrix(np.full((4, 4), 0.2)), as_matrix(np.ones((2, 4))), (0, 1, 3)),
}


def children(system, parents, count, seed=0, task="se", **settings):
    problem = Problem("", system, task, **{"memory_size": 8, "fitted": True} | settings)
    request = Request(tuple(Parent(source, 1.0) for source in parents), count, seed)
    return SymbolicProposer().propose(problem, [request])[0].sources


def accepted(source, system):
    try:
        tracks = Tracks.from_arrays([(np.ones((2, system.n)), np.ones((2, system.m)), None, np.ones((2, system.k)))])
        return bool(Runner(source, Dataset(system, "se", tracks), engine="torch"))
    except Refused:
        return False


@pytest.mark.slow
@pytest.mark.parametrize("task", ["se", "nsp"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_children_are_valid_on_any_system_over_generations(name, task):
    parents, sources = [KALMAN_STEP[task]], []
    for generation in range(8):
        born = children(SYSTEMS[name], parents, 4, generation, task, max_lines=30)
        sources += born
        parents = [source for source in born if accepted(source, SYSTEMS[name])][:2]
    assert len(set(sources)) >= 20
    assert sum(accepted(source, SYSTEMS[name]) for source in sources) >= 0.95 * len(sources)
    assert max(map(line_count, sources)) <= 30


@pytest.mark.parametrize("name", SYSTEMS)
def test_no_clue_trips_it_up_on_any_system(name):
    system = replace(SYSTEMS[name], inputs=("a", "b"), input_periods=(0.0, 360.0))
    count = len(system.position)
    directions = [0, *["ahead", "across", "sideways", "heading"] * (count > 1)]
    drives = [
        Drive(gives, way, ((0, 2.0), (None, -1.0)), 0.9, 0.1, 1, -0.017)
        for gives in ("velocity", "acceleration")
        for way in directions
    ]
    scalings = Scaling("Q", 0, 1.0, 2.0, None), Scaling("R", 0, -1.0, 2.0, -3.0, 0)
    polar = (1.0, 0.1, 0.1)[:count] if count > 1 else ()
    clues = Clues((Error(0, 0, 0.5),), 0.3, polar, scalings, tuple(drives), priors=(Prior(0, 5.0, 1.0),))
    born = children(system, [KALMAN_STEP["se"]], 12, clues=clues, gaps=True)
    assert sum(accepted(source, system) for source in born) >= (6 if name == "dense" else 11)


def test_a_new_part_enters_near_neutral():
    system, noise, tracks = ragged("doppler")
    start = oracle.rmse(KALMAN_STEP["se"], system, "se", noise, tracks)
    switched_on = re.compile(
        r"R \* surprise|x\[VEL\] \*= 0\.\d+|Bank|lost|sensor|1\.05 - "
    )  # no slope when they are off
    sources = [source for source in children(system, [KALMAN_STEP["se"]], 90) if not switched_on.search(source)]
    errors = [oracle.rmse(source, system, "se", noise, tracks) for source in sources]
    assert len(errors) > 30
    assert np.mean(np.isclose(errors, start, rtol=1e-9)) > 0.8
    np.testing.assert_allclose(errors, start, rtol=0.1)  # a leap may enlarge a part that enters small


def test_without_fitting_a_child_differs_and_without_memory_it_has_none():
    system, noise, tracks = ragged("lidar")
    start = oracle.rmse(KALMAN_STEP["se"], system, "se", noise, tracks)
    born = children(system, [KALMAN_STEP["se"]], 30, fitted=False, memory_size=0)
    assert not any("memory" in source for source in born)
    assert np.mean([abs(oracle.rmse(source, system, "se", noise, tracks) / start - 1) < 1e-9 for source in born]) < 0.2


def test_a_seed_decides_the_children():
    first, again, other = (children(SYSTEMS["plane"], [KALMAN_STEP["se"]], 5, seed) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.slow
def test_it_edits_what_models_write(shared):
    sources = [json.loads(line)["source"] for line in (shared / "candidates.jsonl").read_text().splitlines()]
    system = SYSTEMS["plane"]
    born = [child for i, source in enumerate(sources) for child in children(system, [source, sources[i - 1]], 2, i)]
    assert len(born) >= 110
    assert sum(accepted(child, system) for child in born) >= 0.8 * len(born)


def test_it_copes_with_a_parent_whose_variables_it_cannot_place():
    parent = kalman_with("R = np.diag([1.0, 2.0])", "w = y / 2")
    assert len(children(SYSTEMS["plane"], [parent], 100)) == 100


def test_crossover_brings_a_part_with_its_signal_and_moves_its_memory():
    def remembering(*lines):
        return kalman_with(*lines).replace("P, z)", "P, z, memory)").replace("return x, P", "return x, P, memory")

    child = Program(remembering("memory[0] += 1", "youth = 1 + 2.0 / memory[0]", "P = P * youth ** 0.5"))
    donor = Program(remembering("memory[0] += y @ y", "youth = 1 + 3.0 * memory[0]", "R = R * youth ** 0.7"))
    cross(child, donor, Problem("", SYSTEMS["plane"], "se", 8, fitted=True), random.Random(0))
    added = "    memory[1] += y @ y\n    youth_2 = 1 + 3.0 * memory[1]\n    R = R * youth_2 ** 0.0\n    S = "
    assert added in child.text() and "P = P * youth ** 0.5" in child.text()


def test_removing_a_departure_takes_its_helpers_along():
    source = kalman_with("gate = np.tanh(y @ y)", "R = R * 2.0 * gate", "P = P + 0.1 * Q")
    without = {part.text: part.removed_from(source) for part in departures(source)}
    assert without["R = R * 2.0 * gate"] == kalman_with("P = P + 0.1 * Q")
    assert without["gate, in R"] == kalman_with("R = R * 2.0", "P = P + 0.1 * Q")
    assert without["P = P + 0.1 * Q"] == kalman_with("gate = np.tanh(y @ y)", "R = R * 2.0 * gate")
    assert departures(KALMAN_STEP["se"]) == departures(KALMAN_STEP["nsp"]) == []


def test_signals_are_numbered_in_order():
    def step(first, second):
        return kalman_with(f"{first} = 1 + y @ y", f"{second} = 1 + z @ z", f"R = R * {first} / {second}")

    assert renumbered(step("miss_3", "miss")) == step("miss", "miss_2")


def test_a_mix_credits_each_reply_to_its_writer():
    class Other(SymbolicProposer):
        name = "other"

    mix, problem = MixedProposer([SymbolicProposer(), Other()], [3, 1]), Problem("", SYSTEMS["line"], "se", 0)
    requests = [Request((Parent(KALMAN_STEP["se"], 1.0),), 1, seed) for seed in range(60)]
    replies = mix.propose(problem, requests)
    assert [reply.sources for reply in replies] == [reply.sources for reply in Other().propose(problem, requests)]
    assert 5 <= sum(reply.proposer == "other" for reply in replies) <= 25
    assert {reply.proposer for reply in replies} == {"symbolic", "other"}
