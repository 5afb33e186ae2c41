"""Turn a request into the messages that a language model reads."""

import ast
import random
import re
from dataclasses import dataclass
from pathlib import Path

import jinja2
import yaml

from evolution.proposers.base import Problem, Request
from evolution.replies import ENTRY
from ke.data.system import Matrix
from ke.errors import InputError
from ke.filters.contract import EXTRAS
from ke.filters.parameters import Parameters
from ke.language.parsing import syntax_tree
from ke.paths import CONF

PROMPTS = CONF / "prompts"
_STRUCTURES = 0.25  # the share of prompts that invite a new structure


@dataclass(frozen=True)
class Prompt:
    text: str
    prefill: str  # the start of the model's reply, or empty
    seed: int

    @property
    def messages(self) -> list[dict[str, str]]:
        # No system message: some chat templates reject one, and reasoning models do better without.
        start = [{"role": "assistant", "content": self.prefill}] if self.prefill else []
        return [{"role": "user", "content": self.text}, *start]


class Prompter:
    """Fills one template. The options are those of the proposers."""

    def __init__(self, template: str | None = None, suggest_change: bool = True, prefill: bool = False) -> None:
        self.path = Path(template).expanduser() if template else PROMPTS / "default.jinja"
        self.suggest_change = suggest_change
        self.prefill = prefill
        if not self.path.is_file():
            raise InputError(f"The prompt template {self.path} is not a file.")
        self.changes: dict[str, dict[str, str | None]] = yaml.safe_load(
            (PROMPTS / "changes.yaml").read_text(encoding="utf-8")
        )
        self.environment = jinja2.Environment(
            loader=jinja2.FileSystemLoader([self.path.parent, PROMPTS]),
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )

    def prompt(self, problem: Problem, request: Request) -> Prompt:
        # Best last, since a model copies most from what it read last.
        parents = sorted(request.parents, key=lambda parent: parent.rmse, reverse=True)
        change = self._draw_change(problem, parents[-1].source, request.seed) if self.suggest_change else None
        try:
            text = self.environment.get_template(self.path.name).render(
                description=problem.description.strip(),
                task=problem.task,
                system=problem.system,
                F=_format(problem.system.F),
                H=_format(problem.system.H),
                memory_size=problem.memory_size,
                parents=parents,
                children=request.children,
                change=change,
                max_lines=problem.max_lines,
                fitted=problem.fitted,
                gaps=problem.gaps,
                weaknesses=request.weaknesses,
                refusals=request.refusals,
                history=request.history,
                max_operations=problem.max_operations,
                splits=problem.splits,
                noise=_deviations(parents[-1].noise),
                clues=_clues(problem),
                structure=change in self.changes["structures"],
            )
        except Exception as error:  # a template's expressions can raise anything
            raise InputError(f"The prompt template {self.path} failed: {error}") from error
        prefill = ""
        if self.prefill:
            parameters, keywords = _parameters(parents[-1].source)
            if len(parameters) == 7 and change in self.changes["with_memory"] | self.changes["structures"]:
                parameters.append("memory")
            keywords += ["u"] * (change in self.changes["with_inputs"] and "u" not in keywords)
            parameters += ["*", *keywords] * bool(keywords)
            prefill = f"```python\ndef {ENTRY}({', '.join(parameters)}):\n"
        return Prompt(text.strip(), prefill, request.seed)

    def _draw_change(self, problem: Problem, parent: str, seed: int) -> str:
        """One that the parent has not made."""
        rng, kinds = random.Random(seed), ["general", *["with_inputs"] * bool(problem.system.inputs)]
        if problem.memory_size:
            kinds = ["structures"] if rng.random() < _STRUCTURES else [*kinds, "with_memory"]
        changes = [pair for kind in kinds for pair in self.changes[kind].items()]
        return rng.choice([change for change, mark in changes if not (mark and re.search(mark, parent))])


def _deviations(noise: Parameters | None) -> str:
    matrices = zip(("Q", "R", "P0"), noise.noise, strict=True) if noise else ()
    return "; ".join(f"{name} [{', '.join(f'{v:.3g}' for v in M.diagonal().sqrt().tolist())}]" for name, M in matrices)


def _clues(problem: Problem) -> list[str]:
    clues, lines = problem.clues, []
    for channel, i, gain in clues.errors:
        lines.append(f"z[{channel}] reads too much by {gain:.3g}{f' times u[{i}]' * (i is not None)}.")
    lines += [f"The measurements are late by {clues.delay:.3g} in time."] * bool(clues.delay)
    lines += [f"The measurements are rounded to steps of {clues.rounding:.3g}."] * bool(clues.rounding)
    if clues.polar:
        angles = " and ".join(f"{angle:.2g}" for angle in clues.polar[1:])
        lines.append(
            f"Seen from the origin, the errors are {clues.polar[0]:.2g} in range and {angles} radians in angle."
        )
    lines += [f"Tracks start with x[{i}] at {mean:.3g} ± {deviation:.3g}." for i, mean, deviation in clues.priors]
    for inputs, scales, value in clues.corrections:
        lines.append(f"The model's motion is truer with u[{list(inputs)}] {'times' if scales else 'plus'} {value:.3g}.")
    for scaling in clues.scalings[:3]:
        noise = scaling.matrix if scaling.channel is None else f"The noise of z[{scaling.channel}]"
        lines.append(f"{noise} {'grows' if scaling.power > 0 else 'shrinks'} with u[{scaling.input}].")
    for drive in clues.drives[:3]:
        amount = " + ".join(f"{gain:.3g}{f' u[{i}]' * (i is not None)}" for i, gain in drive.gains)
        heading = f"towards the angle {drive.sign:.3g} u[{drive.angle}] + {drive.phase:.2g}"
        directions = {"heading": heading, "ahead": "along the path", "across": "across the path"}
        directions |= {"sideways": "in radians of turn"}
        where = directions.get(str(drive.direction), f"on axis {drive.direction}")
        lines.append(f"{amount} explains {drive.explained:.0%} of the {drive.gives} {where}.")
    return lines


def _format(matrix: Matrix) -> str:
    return "[" + ",".join("[" + ",".join(f"{value:.6g}" for value in row) + "]" for row in matrix) + "]"


def _parameters(source: str) -> tuple[list[str], list[str]]:
    """A parent's own names, by position and by keyword, because the model will go on with that parent's body."""
    for node in reversed(syntax_tree(source).body):
        if isinstance(node, ast.FunctionDef) and node.name == ENTRY:
            keywords = [argument.arg for argument in node.args.kwonlyargs if argument.arg in EXTRAS]
            return [argument.arg for argument in node.args.posonlyargs + node.args.args], keywords
    return ["F", "H", "Q", "R", "x", "P", "z"], []
