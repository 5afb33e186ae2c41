"""Turn a request into the messages that a language model reads."""

import ast
import random
from dataclasses import dataclass
from pathlib import Path

import jinja2
import yaml

from evolution.proposers.base import Problem, Request
from evolution.replies import ENTRY
from ke.data.system import Matrix
from ke.errors import InputError
from ke.filters.contract import EXTRAS
from ke.language.parsing import syntax_tree
from ke.paths import CONF

PROMPTS = CONF / "prompts"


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
        self.changes: dict[str, list[str]] = yaml.safe_load((PROMPTS / "changes.yaml").read_text(encoding="utf-8"))
        self.environment = jinja2.Environment(
            loader=jinja2.FileSystemLoader([self.path.parent, PROMPTS]),
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )

    def prompt(self, problem: Problem, request: Request) -> Prompt:
        change = self._draw_change(problem, request.seed) if self.suggest_change else None
        # Best last, since a model copies most from what it read last.
        parents = sorted(request.parents, key=lambda parent: parent.rmse, reverse=True)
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
            )
        except Exception as error:  # a template's expressions can raise anything
            raise InputError(f"The prompt template {self.path} failed: {error}") from error
        prefill = ""
        if self.prefill:
            parameters, keywords = _parameters(parents[-1].source)
            if len(parameters) == 7 and change in self.changes["with_memory"]:
                parameters.append("memory")
            keywords += ["u"] * (change in self.changes["with_inputs"] and "u" not in keywords)
            parameters += ["*", *keywords] * bool(keywords)
            prefill = f"```python\ndef {ENTRY}({', '.join(parameters)}):\n"
        return Prompt(text.strip(), prefill, request.seed)

    def _draw_change(self, problem: Problem, seed: int) -> str:
        with_memory = self.changes["with_memory"] if problem.memory_size else []
        with_inputs = self.changes["with_inputs"] if problem.system.inputs else []
        return random.Random(seed).choice(self.changes["general"] + with_memory + with_inputs)


def _format(matrix: Matrix) -> str:
    return "[" + ",".join("[" + ",".join(f"{value:.6g}" for value in row) + "]" for row in matrix) + "]"


def _parameters(source: str) -> tuple[list[str], list[str]]:
    """A parent's own names, by position and by keyword, because the model will go on with that parent's body."""
    for node in reversed(syntax_tree(source).body):
        if isinstance(node, ast.FunctionDef) and node.name == ENTRY:
            keywords = [argument.arg for argument in node.args.kwonlyargs if argument.arg in EXTRAS]
            return [argument.arg for argument in node.args.posonlyargs + node.args.args], keywords
    return ["F", "H", "Q", "R", "x", "P", "z"], []
