"""Whether a run goes online. `wandb.init` is a stand-in, so none does."""

import os
from types import SimpleNamespace
from unittest import mock

import pytest
import wandb
from wandb.sdk.lib import urls, wbauth

from ke.training.tracking import wandb_logger

KEY, OWN_HOST = "a" * 40, "http://127.0.0.1:8080"


@pytest.fixture
def home(tmp_path, monkeypatch):
    """An empty one, with none of W&B's variables."""
    wandb.teardown()
    monkeypatch.chdir(tmp_path)
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("WANDB_", "NETRC"))}
    with mock.patch.dict(os.environ, kept | {"HOME": str(tmp_path), "USERPROFILE": str(tmp_path)}, clear=True):
        yield tmp_path
    wandb.teardown()


def mode_of_a_run(folder):
    def init(settings, **_):
        merged = wandb.sdk.wandb_setup.singleton().settings.model_copy()
        merged.update_from_settings(settings)
        return SimpleNamespace(mode=merged.mode)

    with mock.patch("wandb.init", init):
        return wandb_logger(folder).experiment.mode


def save_setting(home, line):
    (home / ".config/wandb").mkdir(parents=True)
    (home / ".config/wandb/settings").write_text(f"[default]\n{line}\n")


@pytest.mark.parametrize(
    "netrc", [None, "machine other.invalid login me password it", "default login anonymous password me", "damaged"]
)
def test_without_an_account_a_run_is_offline_and_silent(home, capfd, netrc):
    if netrc:
        (home / ".netrc").write_text(netrc)
    assert mode_of_a_run(home) == "offline"
    assert (os.environ["WANDB_ERROR_REPORTING"], *capfd.readouterr()) == ("false", "", "")


@pytest.mark.parametrize("host", [urls.DEFAULT_BASE_URL, "https://api.wandb.ai"], ids=["today's", "earlier"])
def test_a_login_makes_runs_online(home, host):
    wbauth.write_netrc_auth(host=host, api_key=KEY)
    assert mode_of_a_run(home) == "online"


@pytest.mark.parametrize(("host", "mode"), [(OWN_HOST, "online"), ("https://api.wandb.ai", "offline")])
def test_the_key_must_be_for_the_host_that_the_login_saved(home, host, mode):
    save_setting(home, f"base_url = {OWN_HOST}")
    wbauth.write_netrc_auth(host=host, api_key=KEY)
    assert mode_of_a_run(home) == mode


@pytest.mark.parametrize("key", [{}, {"WANDB_API_KEY": KEY}], ids=["no key", "key"])
@pytest.mark.parametrize("mode", ["online", "offline", "disabled"])
def test_wandb_mode_is_obeyed(home, mode, key):
    os.environ.update(key, WANDB_MODE=mode)
    assert mode_of_a_run(home) == mode


@pytest.mark.parametrize(("saved", "mode"), [("online", "offline"), ("disabled", "disabled")])
def test_a_saved_mode_does_not_bring_a_prompt(home, saved, mode):
    save_setting(home, f"mode = {saved}")
    assert mode_of_a_run(home) == mode


def test_a_damaged_key_is_named(home, capsys):
    os.environ["WANDB_API_KEY"] = "short"
    assert mode_of_a_run(home) == "offline"
    assert "WANDB_API_KEY invalid" in capsys.readouterr().err
