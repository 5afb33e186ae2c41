"""Fetch the MOT20 labels or the NCLT drives."""

import argparse
from pathlib import Path

from ke.data.published import MOT20_URL, NCLT_DATES, NCLT_URL
from ke.errors import InputError

_DATASETS = {
    "mot": (MOT20_URL, "data/MOT20", "MOT20 is by Dendorfer et al. (2020), under CC BY-NC-SA 3.0."),
    "nclt": (NCLT_URL, "data/NCLT", "NCLT is by Carlevaris-Bianco, Ushani and Eustice (2016), under the ODbL."),
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("dataset", choices=list(_DATASETS))
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: data/MOT20 or data/NCLT")
    parser.add_argument(
        "--dates", nargs="+", choices=NCLT_DATES, metavar="DATE", help="NCLT's drives (default: all 27)"
    )
    parser.add_argument("--url", help="the address of a mirror, in place of the publisher's")


def run(flags: argparse.Namespace) -> None:
    url, folder, credit = _DATASETS[flags.dataset]
    url, folder = (url if flags.url is None else flags.url).rstrip("/"), flags.out or folder
    if flags.dates and flags.dataset != "nclt":
        raise InputError("--dates is for nclt")
    if not url.startswith(("http://", "https://")):
        raise InputError(f"--url must start with http:// or https://, which {url!r} does not")

    from ke.data.download import download_mot, download_nclt

    print(credit)
    if flags.dataset == "mot":
        download_mot(Path(folder).expanduser(), url)
    else:
        download_nclt(Path(folder).expanduser(), url, flags.dates or NCLT_DATES)
    print(f"The data is in {folder}. Use it with --benchmark {flags.dataset} --data.path {folder}")
