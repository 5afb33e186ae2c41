"""The manual's commands parse, its Python runs, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from ke.cli.main import main
from ke.cli.short_forms import parse
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from tests.problems import ragged

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TEXT = "\n".join(page.read_text() for page in PAGES).replace("\\\n", " ")
COMMANDS = re.findall(r"^ *(?:\.venv/bin/)?python train\.py(.*)$", TEXT, re.MULTILINE)


@pytest.mark.parametrize("line", sorted(set(COMMANDS)))
def test_a_command_parses(line, capsys):
    words = shlex.split(line.partition(" > ")[0], comments=True)
    short, _ = parse(words)
    if short.command == "fit" and not short.ckpt_path:
        with pytest.raises(SystemExit) as stop:
            main([*words, "--print_config"])
        assert not stop.value.code, capsys.readouterr().err


def test_the_python_of_the_usage_page_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/usage.md").read_text(), re.DOTALL):
        exec(block, {})
    printed = capsys.readouterr().out
    assert "def approximate" in printed and "'gain'" in printed


def test_the_filter_of_the_helpers_page_runs():
    (source,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/structures.md").read_text(), re.DOTALL)
    system, noise, tracks = ragged("lidar")
    assert Fitted(source, noise, system, "se").estimate(Dataset(system, "se", tracks)).isfinite().all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
