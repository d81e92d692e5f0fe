# Every target makes its own environment in .venv. All it needs is Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-newest lint accuracy chaos benchmark figures gallery

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.PRECIOUS: .venv/has-%
.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

demo: .venv/has-core
	$(BIN)/mimc run examples/paper-nonlinear.toml --tol 1e-3

test: .venv/has-test
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 $(PYTEST_ARGS)

test-slow: .venv/has-test
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 -m long $(PYTEST_ARGS)
	$(BIN)/python -m pytest -m 'slurm or sge or faults or browser or packaging' $(PYTEST_ARGS)

# The newest Python of conda-forge comes with a current OpenSSL. This needs micromamba.
test-newest: .venv/has-test
	micromamba create --yes --quiet --prefix $(CURDIR)/.venv/newest --channel conda-forge python pip
	.venv/newest/bin/python -m pip install --quiet --editable '.[test]'
	.venv/newest/bin/python -m pytest tests/execution/test_tls.py
	.venv/newest/bin/python -m pytest -m 'slurm or sge' $(PYTEST_ARGS)

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

accuracy: .venv/has-test
	$(BIN)/python -m pytest -m study --quiet --capture=no

chaos: .venv/has-test
	$(BIN)/python -m benchmarks.chaos

benchmark: .venv/has-benchmark
	$(BIN)/python -m benchmarks.speed

figures: .venv/has-core
	$(BIN)/python examples/paper_figures.py

gallery: .venv/has-core
	$(BIN)/python examples/gallery.py
