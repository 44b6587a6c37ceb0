# Each target sets up the environment it needs. Choose the interpreter with PYTHON=...
PYTHON ?= python3
ENVS := .venv/py$(shell $(PYTHON) -c "import sys; print(*sys.version_info[:2], sep='')")
MAIN := $(ENVS)/main/bin
PEERS := $(ENVS)/peers/bin
# The tests of one file share fits, so they stay in one process.
PARALLEL ?= -n auto --maxprocesses 4 --dist loadfile
# Under PyMC 5 much of the time goes to compiling C that then runs for a moment.
PYTEST = PYTENSOR_FLAGS="gcc__cxxflags=-O0,$$PYTENSOR_FLAGS" $(MAIN)/python -m pytest $(PARALLEL)

.PHONY: demo test test-full test-bounds test-slow lint bench studies docs notebooks clean

# Importing PyMC 5 makes ArviZ announce its next version, before any code of ours runs.
demo: $(ENVS)/demo.installed
	$(MAIN)/python -W ignore::FutureWarning:arviz -m pymc_regimes.demo

test: lint
	$(PYTEST) -m "quick and not slow" $(ARGS)

test-full: $(ENVS)/test.installed
	$(PYTEST) -m "not quick and not slow" $(ARGS)

# Numba's cache does not tell code with bounds checks from code without.
test-bounds: $(ENVS)/test.installed
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=build/bounds $(PYTEST) tests/battery $(ARGS)

test-slow: $(ENVS)/test.installed
	$(MAIN)/python -m pytest -m slow $(ARGS)

lint: $(ENVS)/test.installed
	$(MAIN)/ruff check .
	$(MAIN)/ruff format --check .
	$(MAIN)/mypy

bench: $(ENVS)/peers.installed
	$(PEERS)/python -m tests.benchmarks $(ARGS)

studies: $(ENVS)/docs.installed
	$(MAIN)/python -m tests.studies $(ARGS)

docs: $(ENVS)/docs.installed
	$(MAIN)/sphinx-build -W --keep-going -q docs build/docs

notebooks: $(ENVS)/docs.installed
	PATH="$(CURDIR)/$(MAIN):$$PATH" $(MAIN)/jupyter nbconvert --to notebook --execute --inplace --ExecutePreprocessor.record_timing=False notebooks/*.ipynb

clean:
	rm -rf .venv build .mypy_cache .pytest_cache .ruff_cache .hypothesis

$(ENVS)/%/bin/python:
	$(PYTHON) -m venv $(ENVS)/$*

$(ENVS)/demo.installed: pyproject.toml | $(MAIN)/python
	$(MAIN)/python -m pip install --quiet --editable .
	touch $@

$(ENVS)/test.installed $(ENVS)/docs.installed: $(ENVS)/%.installed: pyproject.toml | $(MAIN)/python
	$(MAIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# pymc-extras caps PyMC's version, so the peers live apart.
$(ENVS)/peers.installed: pyproject.toml tests/benchmarks/requirements.txt | $(PEERS)/python
	$(PEERS)/python -m pip install --quiet --editable . --requirement tests/benchmarks/requirements.txt
	touch $@
