# Every target sets up what it needs in $(VENV) first. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

# Two workers with one thread each: more threads would only fight over the cores.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 $(BIN)/python -m pytest -n 2

.PHONY: demo test test-slow lint paper bench

demo: $(READY)
	$(BIN)/python examples/demo.py

test: $(READY)
	$(PYTEST) -m "not slow"

# Statistical suites, the manual's code, the examples and installs into new environments.
test-slow: $(READY)
	$(PYTEST) -m slow --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: $(READY)
	$(BIN)/python examples/paper/run.py

# Speed. One at a time, so that none slows another.
bench: $(READY)
	@set -e; for name in startup estimating scaling collecting scoring defaults networks large_logs; do \
		echo "== $$name"; $(BIN)/python examples/benchmarks/$$name.py; \
	done

# torch comes first: otherwise Stable-Baselines3 would pull in the newest, of several GB.
$(READY): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet torch==2.13.0
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
