import random
from collections import Counter

from evolution.candidate import Candidate
from evolution.population import Population
from ke.filters.dataset import Dataset
from ke.selection.held_out import HeldOut
from tests.own_logs import parts
from tests.problems import ragged, small_lidar


def candidate(number, train, validation=None, size=10):
    return Candidate(f"source {number}", ragged("lidar")[1], train, validation or train, size, number)


def populated(*islands, capacity=3, parsimony=0.0):
    population = Population(len(islands), capacity, parsimony)
    for island, members in enumerate(islands):
        for member in members:
            population.add(island, member)
    return population


def ids(population):
    return [[member.id for member in island] for island in population.islands]


def test_each_island_keeps_its_own_best():
    assert ids(populated([candidate(i, 10 - i) for i in range(5)], [candidate(9, 20)])) == [[4, 3, 2], [9]]


def test_on_scarce_data_a_line_that_drifts_from_the_best_validation_error_falls_behind_on_every_island():
    benchmark = small_lidar()
    population = Population(2, 3, 0.0)
    population.fit_to(HeldOut(*(Dataset(benchmark.system, "se", part.select([0, 1])) for part in parts(benchmark)[:2])))
    for number in range(4):  # each is within a tenth of its parent
        population.add(0, candidate(number, 10 - number / 2, 10 * 1.1**number))
    assert ids(population)[0] == [2, 3, 1]
    population.add(1, candidate(9, 11, 7))
    assert ids(population) == [[1, 2, 3], [9]] and population.best.id == 9


def test_of_two_with_one_error_the_smaller_stays():
    members = [candidate(1, 5.0, size=30), candidate(2, 5.00001, size=12), candidate(3, 5.1)]
    assert ids(populated(members, parsimony=1e-4)) == [[2, 3]]


def test_the_weakest_islands_restart_from_the_best_candidate():
    population = populated([candidate(1, 3)], [candidate(2, 1), candidate(3, 9)], [candidate(4, 4)], [candidate(5, 2)])
    population.restart_weakest(2)
    assert ids(population) == [[2], [2, 3], [2], [5]]
    population = populated([candidate(1, 1), candidate(2, 2)], [candidate(3, 3)])
    population.restart_weakest(5)
    assert ids(population) == [[1, 2], [1]]


def test_parents_are_two_by_rank_whatever_the_units_and_favour_the_childless():
    def firsts(population):
        pairs = [population.parents(0, random.Random(seed)) for seed in range(500)]
        assert all(a is not b for a, b in pairs)
        return Counter(pair[0].id for pair in pairs)

    near, far = (populated([candidate(i, 1 + i * gap) for i in range(3)]) for gap in (0.001, 1000))
    counts = firsts(near)
    assert counts == firsts(far)
    assert counts[0] > counts[1] > counts[2] > 0
    near.children[0] = 500
    assert firsts(near)[0] < firsts(near)[1]


def test_the_front_holds_what_no_smaller_filter_beats_on_validation():
    members = [
        candidate(1, 9, 9, size=5),
        candidate(2, 1, 8, size=20),
        candidate(3, 7, 7, size=10),
        candidate(4, 6, 6, 30),
    ]
    population = populated(members, capacity=1)
    assert [member.id for member in population.front] == [1, 3, 4]
    restored = Population(1, 1, 0.0)
    restored.load_state_dict(population.state_dict())
    assert ids(restored) == [[2]] and [member.id for member in restored.front] == [1, 3, 4]
