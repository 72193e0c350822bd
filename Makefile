# Each target first sets up .venv with the tested versions. ARGS passes flags: make train ARGS="--seed 1"
PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= build/lowest
QUICK := tests/test_golden.py tests/network tests/env/test_simulator.py tests/env/test_step.py tests/env/test_what_if.py

.PHONY: train quick test test-lowest lint docs

train: .venv/base.stamp
	$(BIN)/python train.py $(ARGS)

# The model against the oracle and the golden episodes, without the learners and the commands.
quick: .venv/dev.stamp
	$(BIN)/python -m pytest -q -n 2 --dist loadfile $(QUICK) $(ARGS)

test: .venv/dev.stamp
	$(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

# The tests on a plain install, without extras, at the lowest versions that pyproject.toml allows.
# KEEP pins packages to other versions, as for a CPU build of torch: make test-lowest KEEP="torch==2.13.0"
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py $(KEEP) > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/pip install -r $(LOWEST)/lowest.txt -e . pytest
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(LOWEST)/bin/python -m pytest -rs $(ARGS)

# The site goes to site/. A broken link or docstring fails the build.
docs: .venv/docs.stamp
	$(BIN)/mkdocs build $(ARGS)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	bash .ci/typecheck

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("d2d-gym needs Python 3.11 or newer: set PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/base.stamp: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -c constraints.txt -e .
	touch $@

.venv/docs.stamp: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -c constraints.txt -e '.[docs]'
	touch $@ .venv/base.stamp

.venv/dev.stamp: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -c constraints.txt -e '.[dev]'
	touch $@ .venv/base.stamp .venv/docs.stamp
