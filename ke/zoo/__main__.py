"""`python -m ke.zoo NAME RUN_DIR` enters what a search recommends in the zoo. With no arguments it lists the zoo."""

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
    if not (fitted.second and "winner" in results) or results["command"].startswith("python train.py test"):
        raise InputError(f"the results in {run} are not those of a search by this version")
    if results["recommendation"].get("gain", -1) < 0:
        raise InputError(f"the filter in {run} loses to another row on test")
    keys = "benchmark", "task", "method", "proposer", "command", "data", "rows", "recommendation"
    saved = {key: results[key] for key in keys}
    saved |= {"source": fitted.source, "memory_size": fitted.memory_size, "calibration": list(fitted.calibration or ())}
    parts = "Q", "R", "P0", "model_constants", *fitted.second._fields
    saved |= {name: values.tolist() for name, values in zip(parts, (*fitted.parameters, *fitted.second), strict=True)}
    saved |= json.loads(json.dumps(dataclasses.asdict(fitted.system)))  # lists for tuples
    del saved["timed"], saved["partial"]  # they describe the data, not the filter
    text = yaml.dump(saved, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=200)
    (folder / f"{name}.yaml").write_text(text, encoding="utf-8")


def _list() -> None:
    print("| name | filter | RMSE | best other row | gain | 90% interval |\n|---|---|---|---|---|---|")
    for name in names():
        saved = entry(name)
        if "recommendation" not in saved:  # an entry of your own, by an earlier version
            continue
        advice, rmse = saved["recommendation"], saved["rows"][saved["method"]]["rmse"]
        gain = "{versus} | {gain:.1%} | {low:.1%} to {high:.1%}".format(**advice)
        print(f"| `{name}` | {advice['choice']} | {rmse:.4g} | {gain} |")


if __name__ == "__main__":
    if len(sys.argv) not in (1, 3):
        sys.exit(__doc__)
    try:
        add(sys.argv[1], Path(sys.argv[2])) if len(sys.argv) == 3 else _list()
    except InputError as error:
        sys.exit(f"error: {error}")
