PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
PYTEST := $(BIN)/python -m pytest --dist worksteal -p no:benchmark

.PHONY: run run-mcu test test-quick bytecode lint benchmarks pictures check-compose check-arm64 clean

run: $(VENV)/.run
	$(BIN)/coldloop run examples/cold_start.toml $(ARGS)

run-mcu: $(VENV)/.run
	$(BIN)/python scripts/emulate.py m4f run examples/cold_start.toml --mode lockstep $(ARGS)

test: bytecode
	$(PYTEST) --numprocesses 3 $(ARGS)

test-quick: bytecode
	$(PYTEST) --numprocesses 2 -m "not slow" $(ARGS)

benchmarks: bytecode
	$(BIN)/python -m pytest bench/suites --capture=no $(ARGS)

# As pip does in an ordinary install. Where Python may not write it, every process would compile the source again.
bytecode: $(VENV)/.dev
	@$(BIN)/python -m compileall -q $$($(BIN)/python -c 'import loop_base; print(*loop_base.PACKAGES)')

pictures: $(VENV)/.dev
	PYTHONPATH=. $(BIN)/python scripts/screenshot.py docs/live-page.png
	PYTHONPATH=. $(BIN)/python scripts/tolerance_chart.py docs/tolerance.png

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Slow, and for root: see docs/development.md.
check-compose check-arm64: $(VENV)/.run
	VENV=$(abspath $(VENV)) scripts/$@.sh

clean:
	rm -rf $(VENV) build dist

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/.run
