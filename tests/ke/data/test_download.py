"""Downloads, from a server on loopback."""

import hashlib
import io
import tarfile
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from ke.cli.main import main
from ke.data.mot import MOT
from ke.data.nclt import NCLT
from ke.data.published import MOT20_CHECKSUMS

LABELS = "".join(f"{frame},{i},{frame},0,1,1,1,1,1\n" for i in range(5) for frame in (1, 2)).encode()
GPS = "".join(f"{t}000000,3,0,0.738,-1.461,270,0,0\n" for t in range(1, 30)).encode()
TRUTH = "".join(f"{t}000000,{t},0,0,0,0,0\n" for t in range(1, 30)).encode()
ZIP, TAR, CSV = "/MOT20Labels.zip", "/sensor_data/2012-01-08_sen.tar.gz", "/ground_truth/groundtruth_2012-01-08.csv"
DRIVE = "nclt", "--dates", "2012-01-08"


def zipped(labels):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in ["../stray", *MOT20_CHECKSUMS]:
            archive.writestr(f"MOT20Labels/train/{name}/gt/gt.txt", labels)
    return buffer.getvalue()


def tarred(*names):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name in names:
            member = tarfile.TarInfo(name)
            member.size = len(GPS)
            archive.addfile(member, io.BytesIO(GPS))
    return buffer.getvalue()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        content = self.server.files[self.path]
        if content is None:
            return self.send_error(404)
        self.send_response(200)
        self.send_header("Content-Length", str(len(content) + self.server.withheld))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    for name in MOT20_CHECKSUMS:
        monkeypatch.setitem(MOT20_CHECKSUMS, name, hashlib.sha256(LABELS).hexdigest())
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files = {ZIP: zipped(LABELS), TAR: tarred("../stray.csv", "2012-01-08/gps.csv"), CSV: TRUTH}
        server.asked, server.withheld = [], 0
        flags = "--url", f"http://127.0.0.1:{server.server_port}", "--out", str(tmp_path / "data")
        server.download = lambda *words: main(["download", *words, *flags])
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def files(folder):
    return sorted(path.name for path in folder.rglob("*") if path.is_file())


def test_the_readers_take_what_was_fetched_and_nothing_is_fetched_twice(server, tmp_path, capsys):
    for _ in range(2):
        server.download("mot")
        server.download(*DRIVE)
    assert server.asked == [ZIP, TAR, CSV] and "100%" in capsys.readouterr().err
    assert files(tmp_path) == ["gps.csv", "groundtruth_2012-01-08.csv", *["gt.txt"] * 4]
    assert "as in the paper" in MOT(str(tmp_path / "data")).splits.note
    assert "2012-01-08" in NCLT(str(tmp_path / "data")).splits.note


@pytest.mark.parametrize(
    ("path", "content", "withheld", "message"),
    [
        (ZIP, zipped(LABELS + b"\n"), 0, "published checksum"),
        (ZIP, zipped(LABELS), 9, "cut off"),
        (ZIP, b"<html>", 0, "no archive"),
        (ZIP, None, 0, "404"),
        (TAR, tarred("imu.csv"), 0, "holds no gps.csv"),
        (TAR, tarred("gps.csv")[:-4], 0, "damaged"),
        (CSV, b"<html>", 0, "web page"),
        (CSV, TRUTH[:-5], 0, "cut off"),
    ],
    ids=range(8),
)
def test_a_failure_leaves_no_half_file(server, tmp_path, capsys, path, content, withheld, message):
    server.files[path], server.withheld = content, withheld
    with pytest.raises(SystemExit, match="2"):
        server.download(*(["mot"] if path == ZIP else DRIVE))
    error = capsys.readouterr().err.splitlines()[-1]
    assert message in error and path in error
    assert files(tmp_path) == ["gps.csv"] * (path == CSV)


def test_changed_labels_are_not_overwritten(server, tmp_path, capsys):
    server.download("mot")
    (file := tmp_path / "data/train/MOT20-02/gt/gt.txt").write_text("mine")
    with pytest.raises(SystemExit, match="2"):
        server.download("mot")
    assert "move it away" in capsys.readouterr().err and file.read_text() == "mine"
