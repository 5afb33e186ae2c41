"""How the time and memory of loading a log grow with its rows. Each size is loaded in a process of its own.

python -m tests.speed.logs [--rows 500000 1000000 2000000] [--kinds plain untidy parquet]
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from ke.data.custom import Custom
from tests.own_logs import PROBLEM, simulated, with_holes


def write(file, rows):
    """Tracks of 1000 rows. An untidy log is shuffled, with semicolons, decimal commas and uneven day-first dates."""
    log = with_holes(simulated(rows // 1000, 1000))
    table = pa.Table.from_pandas(log, preserve_index=False)
    if file.stem == "parquet":
        return pyarrow.parquet.write_table(table, file)
    if file.stem == "untidy":
        rng = np.random.default_rng(0)
        dates = pa.array(1_706_700_000_000 + 1000 * log.t.to_numpy() + rng.integers(0, 200, len(log)), "timestamp[ms]")
        clock = pc.utf8_slice_codeunits(dates.cast(pa.string()), 11)
        columns = {"run": table["run"], "t": pc.binary_join_element_wise("31.01.2024", clock, " ")}
        columns |= {name: pc.replace_substring(table[name].cast(pa.string()), ".", ",") for name in log.columns[2:]}
        table = pa.table(columns).take(rng.permutation(len(log)))
    pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(delimiter=";" if file.stem == "untidy" else ","))


def load(file, rows):
    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    before, wall, cpu = peak(), time.perf_counter(), time.process_time()
    Custom(file, PROBLEM).load()
    wall, cpu, memory = time.perf_counter() - wall, time.process_time() - cpu, peak() - before
    print(
        f"{file.stem:8}{rows:>10,}{wall:9.1f}{cpu:8.1f}{memory:8.0f}{cpu / rows * 1e6:14.2f}{memory / rows * 1e6:15.0f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[500_000, 1_000_000, 2_000_000])
    parser.add_argument("--kinds", nargs="+", choices=["plain", "untidy", "parquet"], default=["plain", "untidy"])
    options = parser.parse_args()
    print("kind          rows  seconds   CPU s      MB  CPU s / 1M rows  MB / 1M rows", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        for kind in options.kinds:
            for rows in options.rows:
                for job in write, load:
                    process = multiprocessing.get_context("fork").Process(target=job, args=(Path(folder, kind), rows))
                    process.start()
                    process.join()
