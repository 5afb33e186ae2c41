"""Fetching MOT20 and NCLT. Only the files that we read are taken from an archive, and to names that we choose."""

import contextlib
import hashlib
import http.client
import shutil
import tarfile
import tempfile
import urllib.request
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from tqdm import tqdm

from ke.atomic import replacing
from ke.data.drive import read_fixes, read_truth
from ke.data.logs import limits
from ke.data.published import MOT20_CHECKSUMS
from ke.errors import InputError

_TIMEOUT = 60  # seconds without a byte


def download_mot(folder: Path, url: str) -> None:
    files = {name: folder / "train" / name / "gt" / "gt.txt" for name in MOT20_CHECKSUMS}
    for name, file in files.items():
        if file.is_file() and not _is_published(name, file.read_bytes()):
            raise InputError(f"{file} differs from the published labels: move it away, or choose another --out")
    absent = [name for name, file in files.items() if not _is_there(file)]
    if not absent:
        return
    address = f"{url}/MOT20Labels.zip"
    with _fetched(address, folder) as stream, zipfile.ZipFile(stream) as archive:
        for name in absent:
            member = next((m for m in archive.infolist() if f"/{m.filename}".endswith(f"/{name}/gt/gt.txt")), None)
            if member is None:
                raise InputError(f"{address} holds no {name}/gt/gt.txt")
            limits.check_bytes(f"{name} in {address}", member.file_size)
            labels = archive.read(member)
            if not _is_published(name, labels):
                raise InputError(f"{name} in {address} does not have the published checksum, and was not kept")
            with replacing(files[name]) as draft:
                draft.write_bytes(labels)


def download_nclt(folder: Path, url: str, dates: list[str]) -> None:
    """No checksums are known, so a file is kept once it has arrived in full and can be read."""
    for date in dates:
        gps, truth = folder / "sensor_data" / date / "gps.csv", folder / "ground_truth" / f"groundtruth_{date}.csv"
        if not _is_there(gps):
            address = f"{url}/sensor_data/{date}_sen.tar.gz"
            with _fetched(address, folder) as stream, tarfile.open(fileobj=stream, mode="r:gz") as archive:
                members = [m for m in archive if m.isfile() and Path(m.name).name == "gps.csv"]
                while archive.fileobj.read(1 << 20):
                    pass  # gzip checks its own sum at the very end
                if not members or not (content := archive.extractfile(members[0])):
                    raise InputError(f"{address} holds no gps.csv")
                limits.check_bytes(f"gps.csv in {address}", members[0].size)
                _keep(content, gps, read_fixes, address)
        if not _is_there(truth):
            address = f"{url}/ground_truth/{truth.name}"
            with _fetched(address, folder) as stream:
                _keep(stream, truth, read_truth, address)


def _is_published(name: str, labels: bytes) -> bool:
    return hashlib.sha256(labels).hexdigest() == MOT20_CHECKSUMS[name]


def _is_there(file: Path) -> bool:
    if found := file.is_file() and file.stat().st_size > 0:
        print(f"{file} is there already.")
    return found


def _keep(content: IO[bytes], file: Path, read: Callable[[Path], object], address: str) -> None:
    with replacing(file) as draft:
        with draft.open("wb") as target:
            shutil.copyfileobj(content, target)
        try:
            read(draft)
        except InputError as error:
            raise InputError(str(error).replace(str(draft), address)) from None


@contextlib.contextmanager
def _fetched(address: str, folder: Path) -> Iterator[IO[bytes]]:
    """Downloads into an unnamed temporary file, so that nothing is left behind however the program ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as stream:
            with urllib.request.urlopen(address, timeout=_TIMEOUT) as reply:
                size = reply.length
                with tqdm(desc=address.rpartition("/")[2], total=size, unit="B", unit_scale=True) as progress:
                    while part := reply.read(1 << 16):
                        progress.update(stream.write(part))
            if size is not None and stream.tell() != size:
                raise InputError(f"{address} was cut off after {stream.tell()} of {size} bytes: try again")
            stream.seek(0)
            yield stream
    except InputError:
        raise
    except (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError) as error:
        raise InputError(f"{address} is damaged, or is no archive: {error}") from None
    except (OSError, http.client.HTTPException, ValueError) as error:
        raise InputError(f"cannot download {address} into {folder}: {' '.join(str(error).split())}") from None
