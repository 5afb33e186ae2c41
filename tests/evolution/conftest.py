import pytest

from evolution.proposers.server import session


@pytest.fixture(autouse=True)
def no_settings_from_outside_and_short_waits(monkeypatch):
    monkeypatch.delenv("OPENAI_API_KEY", raising=False)
    monkeypatch.delenv("OPENAI_BASE_URL", raising=False)
    monkeypatch.setattr(session, "FIRST_WAIT", 0.002)
    monkeypatch.setattr(session, "LONGEST_WAIT", 0.05)
