"""What the search does with a model's text. Each target returns a verdict; anything that it raises is a fault."""

import ast
import contextlib
import functools
from dataclasses import replace

import torch

from evolution.evaluator import Evaluator, Terms
from evolution.prompts import Prompter
from evolution.proposers.base import Parent, Problem, Request
from evolution.proposers.symbolic import SymbolicProposer
from evolution.replies import extract_sources
from evolution.syntax.program import Program, line_count, size
from evolution.syntax.simplify import departures
from evolution.syntax.tidy import renumbered, tidied
from ke.data.tracks import Tracks
from ke.errors import Refused
from ke.filters.contract import MEMORY_SIZE
from ke.filters.dataset import Dataset
from ke.filters.kalman import KALMAN_STEP
from ke.filters.runner import Runner
from ke.selection.held_out import HeldOut
from tests.ke.language.rollouts import problem
from tests.problems import trace

_OUR_MISTAKES = ("AttributeError:", "AssertionError:", "NameError:", "MemoryError:", "RuntimeError:", "StopIteration:")


def read_reply(text, rng):
    sources = extract_sources(text, cut=rng.random() < 0.3)
    for source in sources:
        assert isinstance(ast.parse(source).body[-1], ast.FunctionDef)
    return "filters" if sources else "no filter"


def evaluate_source(source, rng):
    line_count(source)
    dataset, noise = _dataset(rng.choice(["lidar", "lidar", "doppler"]), rng.choice(["se", "nsp"]), rng.randrange(8))
    try:
        trace(source, dataset.system, task=dataset.task)
    except Refused as refusal:
        return _verdict(refusal, "refused")
    _edit(source, dataset, rng)
    engine = rng.choice(["torch", "torch", "fused"])
    try:
        if rng.random() < 0.2:
            fitted = Evaluator(HeldOut(dataset, dataset), MEMORY_SIZE, engine, 1).assess(source, Terms(noise)).candidate
            ast.parse(fitted.source)
        else:
            with torch.no_grad():
                assert Runner(source, dataset, engine=engine).estimate(dataset, noise).isfinite().all()
    except Refused as refusal:
        return _verdict(refusal, "failed on the data")
    return "ran"


def _verdict(refusal, verdict):
    """A reason goes to a terminal, to files and back to the model."""
    assert refusal.reason.strip() and refusal.reason.isprintable() and len(refusal.reason) <= 400, refusal.reason[:500]
    cause = refusal
    while isinstance(cause, Refused):
        cause = cause.__cause__
    assert cause is None or not refusal.reason.startswith(_OUR_MISTAKES), refusal.reason
    return verdict


def _edit(source, dataset, rng):
    """An accepted filter becomes a parent, and perhaps the winner."""
    size(source)
    ast.parse(renumbered(source))
    with contextlib.suppress(Refused):
        program = Program(source)
        assert ast.dump(ast.parse(program.text())) == ast.dump(ast.Module([*program.prelude, program.function], []))
        ast.parse(tidied(program))
    if parts := departures(source):
        ast.parse(rng.choice(parts).removed_from(source))
    task = Problem("Boats.", dataset.system, dataset.task, MEMORY_SIZE, fitted=rng.random() < 0.5)
    parents = Parent(source, 1.0), Parent(KALMAN_STEP[dataset.task], 2.0)
    request = Request(parents[:: rng.choice([1, -1])], 1, rng.randrange(2**31))
    _prompter().prompt(task, request).text.encode()
    SymbolicProposer().propose(task, [request])


@functools.cache
def _prompter():
    return Prompter(prefill=True)


@functools.cache
def _dataset(name, task, mess):
    """With a `mess` of 5 the time is uneven, with 6 measurements are partial, and with 7 both."""
    system, noise, tracks = problem(name)
    timed, partial = mess in (5, 7), mess in (6, 7)
    rows = [tracks.select([i]).head(5) for i in range(2)]
    spans = [[system.dt * span for span in (1, 1, 0.4, 3.5, 1)]] * timed
    tracks = Tracks.from_arrays((row.states.numpy().copy(), row.observations.numpy().copy(), *spans) for row in rows)
    tracks.observations[2, 0] = torch.nan
    return Dataset(replace(system, timed=timed, partial=partial), task, tracks), noise
