PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint install-with-uv bench accuracy paper pictures

demo: $(VENV)/.installed
	$(BIN)/saf segment sample_images/coffee.png --s 1 --neigh 7 --c 16 -o saf-out

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.large
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.kernels
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.graphs --tables speed

accuracy: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.ablation
	$(BIN)/python -m benchmarks.tuning
	$(BIN)/python -m benchmarks.patch_quality
	$(BIN)/python -m benchmarks.sampling
	$(BIN)/python -m benchmarks.graphs --tables accuracy

paper: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.paper

pictures: $(VENV)/.installed
	$(BIN)/python -m benchmarks.pictures

# What test and lint need, several times faster. It is not the default, because uv ignores pip's configuration.
install-with-uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable '.[dev]'
	touch $(VENV)/.installed-dev

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
