"""What a process of ours does for itself. Workers import this, so it does without Lightning, which loads slowly."""

import gc
import os
import threading
import time


def end_with(parent: int) -> None:
    """Ends this process when its parent dies, since a parent that is killed cannot stop its children."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":  # elsewhere a parent's id outlives it
        threading.Thread(target=watch, daemon=True).start()


def collect_rarely() -> None:
    """Tracing makes many small objects, and by default half its time goes to the collector's walks over torch's."""
    gc.set_threshold(100_000)
