# Each target first sets up .venv with the pinned versions, if it has to.
PYTHON ?= python3
# The address of an index with another build of torch, such as the small one for CPUs. See docs/install.md.
TORCH_INDEX ?=
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --constraint constraints.txt
# One thread each, or the two processes spend their time waiting for each other's cores.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile

.PHONY: run test test-slow lint setup

run: setup
	$(BIN)/python train.py

test: setup
	$(PYTEST) -m "not slow"

test-slow: setup
	$(PYTEST) -m slow

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

setup: .venv/ready

.venv/ready: pyproject.toml constraints.txt
	@$(PYTHON) -B -c 'import ke'  # which says if this Python is too old
	$(PYTHON) -m venv .venv
ifdef TORCH_INDEX
	@echo "Downloading torch from TORCH_INDEX (about 0.2 GB for CPUs), then about 0.3 GB of other packages."
	$(INSTALL) --no-deps --index-url '$(TORCH_INDEX)' torch
else
	@echo "Downloading what .venv lacks: on Linux about 3 GB, most of it torch's CUDA libraries. docs/install.md has a way without them."
endif
	$(INSTALL) --editable '.[dev]'
	touch $@
