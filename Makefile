PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
QT_PACKAGES := xvfb xauth libgl1 libegl1 libgl1-mesa-dri libglx-mesa0 libdbus-1-3 libfontconfig1 libxkbcommon-x11-0 \
	libxcb-cursor0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-randr0 libxcb-render-util0 libxcb-shape0 libxcb-xinerama0

.PHONY: demo test test-napari napari-system lint install-with-uv install-pretrained bench accuracy paper pictures reference

demo: $(VENV)/.installed
	$(BIN)/saf segment sample_images/coffee.png --s 1 --neigh 7 --c 16 -o saf-out

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# In an environment of its own, since napari is large. On Debian and Ubuntu it also installs Xvfb and what Qt needs.
test-napari: napari-system
	$(MAKE) VENV=$(VENV)-napari $(VENV)-napari/.installed-napari
	$(VENV)-napari/bin/python -m pip install --quiet pytest pytest-qt
	xvfb-run --auto-servernum --server-args="-screen 0 1400x900x24" $(VENV)-napari/bin/python -m pytest tests/napari

napari-system:
	if command -v dpkg >/dev/null && ! dpkg -s $(QT_PACKAGES) >/dev/null 2>&1; then \
		$(SUDO) apt-get update -qq && $(SUDO) apt-get install -y -qq $(QT_PACKAGES); \
	fi

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.features
	$(BIN)/python -m benchmarks.large
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.batches
	$(BIN)/python -m benchmarks.outlines
	$(BIN)/python -m benchmarks.kernels
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.graphs --tables speed

accuracy: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.proving
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.guided
	$(BIN)/python -m benchmarks.thin
	$(BIN)/python -m benchmarks.suggestions
	$(BIN)/python -m benchmarks.folders
	$(BIN)/python -m benchmarks.controls
	$(BIN)/python -m benchmarks.pretrained
	$(BIN)/python -m benchmarks.objects
	$(BIN)/python -m benchmarks.robustness
	$(BIN)/python -m benchmarks.ablation
	$(BIN)/python -m benchmarks.tuning
	$(BIN)/python -m benchmarks.patch_quality
	$(BIN)/python -m benchmarks.sampling
	$(BIN)/python -m benchmarks.graphs --tables accuracy

paper: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.paper

pictures: $(VENV)/.installed-all $(VENV)/.installed-pretrained
	$(BIN)/python -m benchmarks.pictures

reference: $(VENV)/.installed
	$(BIN)/python -m benchmarks.reference

# What test and lint need, several times faster. It is not the default, because uv ignores pip's configuration.
install-with-uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable '.[dev]'
	touch $(VENV)/.installed-dev

# With this, `make test` also runs the tests of --features pretrained, which download the network.
install-pretrained: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile 'torch==2.13.0'
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[pretrained]'

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
