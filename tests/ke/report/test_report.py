"""The report, from real run folders and from ones written here."""

import base64
import json
import shutil
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

from ke.cli.main import main
from ke.filters.kalman import KALMAN_STEP
from ke.report import study_plots
from ke.report.cells import by_training_size, cells_of, paired_z
from ke.report.runs import read_runs

FEW = [
    "--benchmark",
    "lidar",
    "--data.train_tracks",
    "30",
    "--data.validation_tracks",
    "10",
    "--data.test_tracks",
    "25",
]
MARKUP = '<img src=x onerror="alert(1)">$\\bad{$&amp;'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.drawings = set(), "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags |= {tag, *attributes}
        if "src" in attributes:
            kind, content = attributes["src"].split(",")
            assert kind == "data:image/svg+xml;base64"
            self.drawings.append(" ".join(ElementTree.fromstring(base64.b64decode(content)).itertext()))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def search(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "search"
    small = ["--trainer.max_epochs", "1", "--model.iterations", "1", "--model.islands", "1", "--model.workers", "1"]
    small += ["--model.textbook", "false"]
    main(["fit", *FEW, *small, "--trainer.logger", "false", "--out", str(folder)])
    return folder


def test_a_search_writes_its_report(search):
    page, results = Page(search / "report.html"), json.loads((search / "results.json").read_text())
    assert len(page.drawings) == 4 and not page.tags & {"script", "link", "href"}
    for label in ("truth", "quantile", "NEES", "size in operations"):
        assert any(label in drawing for drawing in page.drawings)
    assert f"{results['rows']['oke']['rmse']:.5g}" in page.text and f"{results['rows']['oke']['z']:+.1f}" in page.text
    added = set(results["winner"]["source"].splitlines()) - set(KALMAN_STEP["nsp"].splitlines())
    assert added and all(f"+ {line}" in page.text for line in added)


def test_z_across_runs_is_the_z_within_one(search):
    (cell,) = cells_of(read_runs([search]))
    assert paired_z(cell.entries[-1], cell.reference) == pytest.approx(cell.entries[-1].row["z"])


def test_the_tracks_put_each_prediction_beside_its_state(search):
    for track in json.loads((search / "evidence.json").read_text())["tracks"]:
        truth, x = np.array(track["truth"]), np.array(track["estimates"]["okf"])
        assert np.abs(x - truth).mean() < min(np.abs(x[1:] - truth[:-1]).mean(), np.abs(x[:-1] - truth[1:]).mean())


def test_sources_and_names_stay_text(search, tmp_path):
    folder = shutil.copytree(search, tmp_path / MARKUP.replace("\\", ""))
    results = json.loads((folder / "results.json").read_text())
    results["winner"]["source"] += f"# </pre><script>alert(1)</script>{MARKUP}\n"
    results["winner"]["proposer"] = results["command"] = results["data"] = MARKUP
    (folder / "results.json").write_text(json.dumps(results))
    (tmp_path / "_<b>$x$.py").write_text(KALMAN_STEP["nsp"])
    (tmp_path / "broken.py").write_text("import os")
    files = [str(path) for path in tmp_path.glob("*.py")]
    main(["score", *files, *FEW, "--task", "nsp", "--out", str(tmp_path / "scores")])
    main(["report", str(folder), str(tmp_path / "scores"), "--out", str(tmp_path / "page.html")])
    page = Page(tmp_path / "page.html")
    assert not page.tags & {"script", "onerror", "b"}
    assert f"</pre><script>alert(1)</script>{MARKUP}" in page.text and "refused: line 1" in page.text
    assert any("_<b>$x$" in drawing for drawing in page.drawings)


def write_run(folder, benchmark, rmses, fitted_on=None, size=100):
    folder.mkdir()
    rows = {name: {"rmse": rmse, "stderr": 0.1, "mean_error": rmse} for name, rmse in rmses.items()}
    results = {"format": 1, "benchmark": benchmark, "task": "se", "fitted_on": fitted_on or benchmark, "rows": rows}
    (folder / "results.json").write_text(json.dumps(results))
    if size:
        (folder / "evidence.json").write_text(json.dumps({"format": 1, "train_tracks": size}))


def test_the_studies_show_the_runs_figures(tmp_path):
    write_run(tmp_path / "a", "doppler_toy", {"obs": 9, "okf": 4, "oke": 3})
    write_run(tmp_path / "a-again", "doppler_toy", {"obs": 9, "okf": 4, "oke": 3.4})
    write_run(tmp_path / "a-less", "doppler_toy", {"obs": 9, "okf": 5, "oke": 6}, size=20)
    write_run(tmp_path / "b", "doppler_free", {"obs": 20, "okf": 10, "oke": 9}, size=None)
    write_run(tmp_path / "a-on-b", "doppler_free", {"obs": 20, "okf": 12, "oke": 18}, "doppler_toy")
    write_run(tmp_path / "b-on-a", "doppler_toy", {"obs": 9, "okf": 8, "oke": 2}, "doppler_free")
    cells = cells_of(read_runs([tmp_path]))
    (matrix,) = study_plots.transfer(cells, "se").figure.axes
    assert [text.get_text() for text in matrix.texts] == ["0.80", "1.50", "0.25", "0.90"]
    sizes, ratios = study_plots.training_size(by_training_size(cells)[1]).figure.axes
    assert [line.get_xydata().tolist() for line in sizes.lines] == [[[20, 5], [100, 4]], [[20, 6], [100, 3.2]]]
    assert ratios.lines[1].get_ydata().tolist() == [1.2, 0.8]
    main(["report", str(tmp_path)])
    assert "3.200 (3.000 to 3.400)" in Page(tmp_path / "report.html").text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no results.json"),
        ("{", "cannot read"),
        ('{"format": 99}', "please upgrade"),
        ('{"format": 1, "benchmark": "a", "task": "se", "rows": {"obs": {"rmse": "low"}}}', "is damaged"),
        ('{"format": 1, "benchmark": "a", "task": "se", "rows": {"obs": {"rmse": 1}}, "winner": 1}', "damaged"),
    ],
)
def test_a_bad_folder_gets_one_line(content, message, tmp_path, capsys):
    if content:
        (tmp_path / "results.json").write_text(content)
    with pytest.raises(SystemExit):
        main(["report", str(tmp_path)])
    assert message in capsys.readouterr().err


def test_another_file_is_not_overwritten(search, capsys):
    with pytest.raises(SystemExit):
        main(["report", str(search), "--out", str(search / "best_filter.py")])
    assert "is not a report" in capsys.readouterr().err and "def " in (search / "best_filter.py").read_text()
