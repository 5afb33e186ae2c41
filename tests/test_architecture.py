"""The order of imports, and that the protocol's rules live in one file."""

import ast
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.ke.export.compiled import needs_compiler
from tests.models import by_filterpy, drive

ROOT = Path(__file__).parents[1]
# Each may import only those before it. The modules at the top of ke, such as errors, come first.
LAYERS = [
    "ke",
    *(f"ke.{name}" for name in "language engines filters selection data training zoo export report cli".split()),
]
LAYERS += ["baselines", "evolution"]
SOURCES = sorted(
    path.relative_to(ROOT) for name in ("ke", "baselines", "evolution") for path in (ROOT / name).rglob("*.py")
)


def layer_of(module):
    matches = [i for i, layer in enumerate(LAYERS) if f"{module}.".startswith(f"{layer}.")]
    return max(matches, default=-1)


def imports(path):
    """Those inside functions too."""
    for node in ast.walk(ast.parse((ROOT / path).read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_each_package_imports_only_those_before_it():
    assert {f"ke.{path.parts[1]}" for path in SOURCES if path.parts[0] == "ke" and len(path.parts) > 2} < {*LAYERS}
    upward = [
        f"{path} imports {name}"
        for path in SOURCES
        for name in imports(path)
        if layer_of(name) > layer_of(".".join(path.parts[:-1])) and path != Path("ke/__init__.py")  # `ke.load` is lazy
    ]
    assert not upward


def test_ke_does_not_name_the_other_packages():
    names = re.compile(r"\b(baselines|evolution)\.\w|^(baselines|evolution)$|^\.?Search$|getattr\([\w.]*module\b")
    for path in (path for path in SOURCES if path.parts[0] == "ke"):
        tree = ast.parse((ROOT / path).read_bytes())
        texts = [
            node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and isinstance(node.value, str)
        ]
        calls = [ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Call)]
        assert not [text for text in texts + calls if names.search(text)], path


EVERY_RUNTIME = """
import json, pathlib, numpy as np
from ke.filters.live import Filter
from tests.ke.export.cases import imported
from tests.ke.export.compiled import Program
from tests.models import DT, drive, robot

fitted, (_, z, times, u) = robot("se"), drive(12)
live, spans = Filter(fitted), np.append(DT, np.diff(times))
runs = [Filter(fitted, engine).run(z, times, u) for engine in ("torch", "fused")]
runs += [[live.step(*row) for row in zip(z, spans, u)], imported(fitted).Filter().run(z, times, u)]
runs += [Program(pathlib.Path.cwd(), {"f": fitted}).run("f", z, times, u)]
print(json.dumps(np.array(runs).tolist()))
"""


@pytest.mark.slow
@needs_compiler
def test_a_rule_that_is_changed_in_one_file_changes_in_every_runtime(tmp_path):
    for name in ("ke", "tests"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__", "kept"))
    protocol = tmp_path / "ke" / "filters" / "protocol.py"
    protocol.write_text(protocol.read_text().replace("np.sqrt(steps) *", "steps *"))
    done = subprocess.run([sys.executable, "-c", EVERY_RUNTIME], cwd=tmp_path, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    first, *others = np.array(json.loads(done.stdout))
    assert np.abs(first - by_filterpy("se", *drive(12))[0]).max() > 1e-3
    assert len(others) == 4 and np.abs(others - first).max() < 1e-9


def test_a_worker_starts_without_the_packages_that_load_slowly():
    code = "import sys, evolution.polish, evolution.starts; print({'lightning', 'torch._dynamo'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "set()\n"
