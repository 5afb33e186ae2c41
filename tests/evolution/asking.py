"""Requests for a proposer, and replies that tell which request they answer."""

from evolution.proposers.base import Parent, Problem, Request
from ke.data.system import System

PROBLEM = Problem("Boats.", System.constant_velocity(2), "se", memory_size=0)
SIGNATURE = "def approximate(F, H, Q, R, x, P, z):\n"


def step(number):
    return f"{SIGNATURE}    return x + {number}, P\n"


def requests(count):
    return [Request((Parent(step(-1), 1.0),), children=2, seed=seed) for seed in range(count)]


def by_seed(body):
    return step(body["seed"])
