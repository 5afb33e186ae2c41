import pkgutil
from pathlib import Path

import pytest
from jsonargparse import ArgumentParser

from ke.data.benchmark import Benchmark

FOLDER = Path(__file__).parents[3] / "conf" / "benchmarks"
DOPPLER = [f"doppler_{scenario}" for scenario in ("toy", "close", "const_v", "const_a", "free")]


@pytest.mark.parametrize("name", [*DOPPLER, "lidar", "mot", "nclt"])
def test_a_config_builds_its_benchmark_without_any_data(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parser = ArgumentParser(exit_on_error=False)
    parser.add_subclass_arguments(Benchmark, "data")
    config = parser.parse_path(FOLDER / f"{name}.yaml").data
    arguments = config.init_args.as_dict()
    benchmark = pkgutil.resolve_name(config.class_path)(**arguments)
    assert benchmark.name == name
    assert benchmark.hparams == arguments  # what a checkpoint rebuilds it from
    assert "state" in benchmark.description
