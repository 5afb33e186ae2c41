"""Reads back what W&B wrote offline: protocol buffers in LevelDB's log format."""

import json
import struct
from collections import defaultdict
from types import SimpleNamespace

from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER = 32768, 7


def records(data):
    position, message = HEADER, b""
    while position + HEADER <= len(data):
        if BLOCK - position % BLOCK < HEADER:
            position += BLOCK - position % BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", data, position)
        message += data[position + HEADER : position + HEADER + length]
        position += HEADER + length
        if kind in (1, 4):  # whole, or the last piece
            yield Record.FromString(message)
            message = b""


def items(updates):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in updates}


def read_offline_run(folder):
    (path,) = folder.glob("wandb/offline-run-*/*.wandb")
    run = SimpleNamespace(config={}, summary={}, history=defaultdict(list), artifacts={}, tables={})
    for record in records(path.read_bytes()):
        run.config |= items(record.config.update)
        run.summary |= items(record.summary.update)
        for key, value in items(record.history.item).items():
            run.history[key].append(value)
        if record.HasField("artifact"):
            run.artifacts[record.artifact.type] = [entry.path for entry in record.artifact.manifest.contents]
    for file in path.parent.glob("files/media/table/*.table.json"):
        table = json.loads(file.read_text())
        run.tables[file.name.split("_")[0]] = [dict(zip(table["columns"], row, strict=True)) for row in table["data"]]
    return run
