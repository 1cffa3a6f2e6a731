# Every target makes the virtual environment that it needs. Python 3.11 or later is all it takes.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-windows lint soak soak-deployments soak-durable bench reference figures bytecode clean

demo: $(VENV)/.core
	$(BIN)/layerkit demo

test: bytecode
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# On Windows' own Python, under Wine. The first run installs both.
WINDOWS_TESTS ?= tests/api tests/net tests/hosts/test_loops.py tests/layers/cluster tests/discovery \
	tests/storage tests/faults/test_callbacks.py
test-windows: | $(BIN)/python
	$(BIN)/python tests/hosts/windows.py $(VENV)/windows -q $(WINDOWS_TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

soak: soak-durable
	LAYERKIT_SOAK=1 $(BIN)/pytest -q -n auto --dist worksteal --timeout 3600 \
		tests/faults tests/survival tests/composition tests/discovery tests/test_packaging.py \
		tests/storage tests/layers/cluster tests/layers/group tests/layers/order/test_sender_order.py \
		tests/layers/dimi/test_nonsense.py tests/layers/dimi/test_stream.py tests/api/test_typed.py

soak-deployments: bytecode
	LAYERKIT_SOAK=1 $(BIN)/pytest -q -n auto --dist worksteal --timeout 3600 \
		tests/layers/group/test_schedules.py::test_no_deployment_breaks_a_property

soak-durable: bytecode
	LAYERKIT_SOAK=1 $(BIN)/pytest -q -n auto --dist worksteal --timeout 3600 tests/layers/raft

bench: bytecode
	$(BIN)/pip install -q -e ".[bench]"
	$(BIN)/python -m benchmarks

reference: $(VENV)/.dev
	$(BIN)/layerkit layers --markdown > docs/layers.md

figures: $(VENV)/.dev
	$(BIN)/python docs/figures/draw.py $(MEASURE)

# Tests start hundreds of processes. Where Python may not write bytecode, each would compile layerkit.
bytecode: $(VENV)/.dev
	$(BIN)/python -m compileall -q layerkit

clean:
	rm -rf $(VENV) build dist *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "layerkit needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: setup.cfg | $(BIN)/python
	$(BIN)/pip install -q --disable-pip-version-check -e .
	@touch $@

$(VENV)/.dev: setup.cfg | $(BIN)/python
	$(BIN)/pip install -q --disable-pip-version-check -e ".[dev]"
	@touch $@ $(VENV)/.core
