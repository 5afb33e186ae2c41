"""`python -m ke.zoo NAME RUN_DIR` enters a search's winner in the zoo. With no arguments it lists the zoo."""

import dataclasses
import json
import sys
from pathlib import Path
from typing import Any

import yaml

from ke.errors import InputError
from ke.training.checkpoints import read_filter
from ke.zoo import FOLDER, entry, names


class _Dumper(yaml.SafeDumper):
    def represent_scalar(self, tag: str, value: str, style: str | None = None) -> Any:
        return super().represent_scalar(tag, value, "|" if "\n" in value else style)


def add(name: str, run: Path, folder: Path = FOLDER) -> None:
    fitted = read_filter(run / "checkpoints" / "best.ckpt")
    results = json.loads((run / "results.json").read_text(encoding="utf-8"))
    if not results.get("winner", {}).get("proposer") or results["command"].startswith("python train.py test"):
        raise InputError(f"the results in {run} are not those of a search that found a filter")
    saved = {key: results[key] for key in ("benchmark", "task", "method", "proposer", "command", "data", "rows")}
    saved |= {"source": fitted.source, "memory_size": fitted.memory_size, "calibration": list(fitted.calibration or ())}
    keys = "Q", "R", "P0", "model_constants"
    saved |= {key: values.tolist() for key, values in zip(keys, fitted.parameters, strict=True)}
    saved |= json.loads(json.dumps(dataclasses.asdict(fitted.system)))  # lists for tuples
    del saved["timed"], saved["partial"]  # they describe the data, not the filter
    text = yaml.dump(saved, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=200)
    (folder / f"{name}.yaml").write_text(text, encoding="utf-8")


def _list() -> None:
    print("| name | OKF | found | gain | z |\n|---|---|---|---|---|")
    for name in names():
        saved = entry(name)
        okf, found = saved["rows"]["okf"], saved["rows"][saved["method"]]
        print(f"| `{name}` | {okf['rmse']:.2f} | {found['rmse']:.2f} | {found['gain']:.1%} | {found['z']:.1f} |")


if __name__ == "__main__":
    if len(sys.argv) not in (1, 3):
        sys.exit(__doc__)
    try:
        add(sys.argv[1], Path(sys.argv[2])) if len(sys.argv) == 3 else _list()
    except InputError as error:
        sys.exit(f"error: {error}")
