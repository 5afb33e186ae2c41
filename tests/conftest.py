import os
from pathlib import Path

import pytest

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", WANDB_SILENT="true", DO_NOT_TRACK="1")
os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # workers take longer to start than a small search takes, so a test must ask

SHARED = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference and real data, which is not part of the repository."""
    if not SHARED.is_dir():
        pytest.skip("needs the reference data in ../shared/data")
    return SHARED


@pytest.fixture
def no_report(monkeypatch):
    """Its plots take longer than a small search."""
    monkeypatch.setattr("ke.cli.record.add_report", lambda *_: None)
