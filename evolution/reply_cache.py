"""Replies that were paid for, kept as they arrive, so that a resumed search does not ask for them again."""

import contextlib
import dataclasses
import json
import os
import threading
import time
from pathlib import Path

from evolution.proposers.base import Reply

FOLDER = "replies"


class ReplyCache:
    """Each process writes its own file, since appending is unsafe across machines or after a half-written line."""

    def __init__(self, run: Path, rank: int) -> None:
        self._folder = run / FOLDER
        self._path = self._folder / f"{time.time_ns()}-rank{rank}.jsonl"
        self._writing = threading.Lock()

    def add(self, key: str, reply: Reply) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        with self._writing, self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps({"request": key, **dataclasses.asdict(reply)}) + "\n")
            file.flush()
            os.fsync(file.fileno())

    def read(self) -> dict[str, Reply]:
        """The cached replies of all ranks, by their request's key."""
        replies = {}
        for path in sorted(self._folder.glob("*.jsonl")):
            for line in path.read_bytes().splitlines():
                with contextlib.suppress(ValueError, TypeError, KeyError, AttributeError):  # cut off by a crash
                    entry = json.loads(line)
                    key = entry.pop("request")
                    replies[key] = Reply(**entry | {name: tuple(entry.get(name, ())) for name in ("sources", "edits")})
        return replies
