PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
PYTEST := $(BIN)/python -m pytest --dist worksteal -p no:benchmark
LOWEST := build/lowest
UV := $(LOWEST)/uv/bin/uv --quiet

.PHONY: run run-mcu test test-quick bytecode lint benchmarks pictures lowest check-lowest check-compose check-arm64 clean

run: $(VENV)/.run
	$(BIN)/coldloop run examples/cold_start.toml $(ARGS)

run-mcu: $(VENV)/.run
	$(BIN)/python scripts/emulate.py m4f run examples/cold_start.toml --mode lockstep $(ARGS)

test: bytecode
	$(PYTEST) --numprocesses 4 $(ARGS)

test-quick: bytecode
	$(PYTEST) --numprocesses 2 -m "not slow" $(ARGS)

benchmarks: bytecode
	$(BIN)/python -m pytest bench/suites --capture=no $(ARGS)

# As pip does in an ordinary install. Where Python may not write it, every process would compile the source again.
bytecode: $(VENV)/.dev
	@$(BIN)/python -m compileall -q src $$(find src/coldloop -type l -exec echo {}/ \;)

pictures: $(VENV)/.dev
	PYTHONPATH=. $(BIN)/python scripts/screenshot.py docs/live-page.png
	PYTHONPATH=. $(BIN)/python scripts/tolerance_chart.py docs/tolerance.png

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lowest: $(LOWEST)/.installed

check-lowest: lowest
	$(PYTHON) scripts/check_lowest.py $(LOWEST)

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

# With uv, since pip would take longer over these than the check does.
$(LOWEST)/.installed: pyproject.toml deploy/ecu-requirements.txt scripts/lower_bounds.py
	rm -rf $(LOWEST)
	$(PYTHON) -m venv $(LOWEST)/uv
	$(LOWEST)/uv/bin/pip install --quiet --disable-pip-version-check --constraint constraints.txt uv
	$(PYTHON) scripts/lower_bounds.py pyproject.toml >$(LOWEST)/all.txt
	$(PYTHON) scripts/lower_bounds.py deploy/ecu-requirements.txt >$(LOWEST)/ecu.txt
	set -e; for install in $(LOWEST)/all $(LOWEST)/ecu; do \
		$(PYTHON) -m venv --without-pip $$install; \
		$(UV) pip install --python $$install --requirement $$install.txt; \
		$(UV) pip install --python $$install --no-deps --editable .; \
	done
	$(UV) pip install --python $(LOWEST)/all --target $(LOWEST)/pytest5 pytest==5.4.3
	$(UV) pip install --python $(LOWEST)/all --target $(LOWEST)/pytest6 pytest==6.2.5
	$(UV) pip install --python $(LOWEST)/all --target $(LOWEST)/pluggy1.0 pluggy==1.0.0
	@touch $@
