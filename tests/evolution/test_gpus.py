"""Where vLLM's engines land, on a stand-in for a machine with four GPUs."""

import json
import os
import sys

import pytest
import torch
import yaml

from evolution.proposers.local.gpus import own_gpus
from evolution.proposers.mixed import MixedProposer
from evolution.proposers.vllm import VLLMProposer
from evolution.search import Search
from ke.cli.main import main
from ke.errors import InputError
from tests.problems import small_lidar
from tests.training import trainer_in

# An engine that reports what it was started with, by failing to start.
VLLM = """
import json, sys

def LLM(model, **engine_args):
    site = sys.modules.get("sitecustomize")
    raise ValueError(json.dumps([getattr(site, "GPUS", "this process"), engine_args]))
"""
SITE = "import os\nGPUS = os.environ.get('CUDA_VISIBLE_DEVICES')\n"  # as Python starts, before anything can start CUDA


@pytest.fixture
def four_gpus(monkeypatch):
    """As `fit` leaves them, whatever the accelerator."""
    for name in ("CUDA_VISIBLE_DEVICES", "LOCAL_RANK", "SLURM_LOCALID"):
        monkeypatch.delenv(name, raising=False)
    for name, value in {"is_initialized": True, "current_device": 0, "device_count": 4}.items():
        monkeypatch.setattr(torch.cuda, name, lambda value=value: value)


@pytest.fixture
def start(four_gpus, monkeypatch, tmp_path):
    (tmp_path / "vllm.py").write_text(VLLM)
    (tmp_path / "sitecustomize.py").write_text(SITE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)

    def started(device, **engine_args):
        proposer = VLLMProposer("model", engine_args=engine_args)
        proposer.note_device(torch.device(device))
        with pytest.raises(InputError, match="could not start") as caught:
            proposer.check()
        return json.loads(str(caught.value).partition(": ")[2])

    yield started
    sys.modules.pop("vllm", None)


def test_each_rank_gives_vllm_its_own_gpus(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6,7")
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert [own_gpus(count) for count in (1, 2, 4)] == ["5", "6,7", None]
    assert own_gpus(1, scoring=3) == "7"
    with pytest.raises(InputError, match="too few"):
        own_gpus(3)


@pytest.mark.parametrize("variable", ["LOCAL_RANK", "SLURM_LOCALID"])
def test_ranks_on_the_cpu_take_one_gpu_each_though_cuda_has_started(four_gpus, monkeypatch, variable):
    for rank in "0123":
        monkeypatch.setenv(variable, rank)
        assert own_gpus(1) == rank


def test_vllm_leaves_memory_only_on_a_gpu_that_scores(start):
    assert start("cpu") == ["this process", {}]
    assert start("cuda:0") == ["this process", {"gpu_memory_utilization": 0.8}]
    assert start("cuda:0", gpu_memory_utilization=0.5)[1] == {"gpu_memory_utilization": 0.5}


@pytest.mark.slow
def test_a_ranks_engine_is_born_on_its_gpu(start, monkeypatch):
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setenv("LOCAL_RANK", "2")
    assert start("cpu") == ["2", {}]
    assert "CUDA_VISIBLE_DEVICES" not in os.environ


@pytest.mark.slow
def test_a_lone_engine_follows_the_trainer_to_its_gpu(start):
    assert start("cuda:3") == ["3", {"gpu_memory_utilization": 0.8}]


def test_the_search_tells_each_proposer_the_trainers_device_before_the_check(tmp_path, monkeypatch):
    seen = []

    def check(proposer):
        raise InputError(f"told of {seen}")

    monkeypatch.setattr(VLLMProposer, "note_device", lambda _, device: seen.append(device.type))
    monkeypatch.setattr(VLLMProposer, "check", check)
    with pytest.raises(InputError, match=r"told of \['cpu'\]"):
        trainer_in(tmp_path).fit(Search(proposer=MixedProposer([VLLMProposer()])), datamodule=small_lidar(5))


def test_the_papers_engine_has_room_for_a_reply_and_no_more_than_it_needs(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--config", "paper", "--benchmark", "lidar", "--print_config"])
    options = yaml.safe_load(capsys.readouterr().out)["model"]["init_args"]["proposer"]["init_args"]
    assert options["engine_args"]["max_model_len"] == 2 * options["max_tokens"]
