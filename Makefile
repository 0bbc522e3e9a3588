PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test release-fixtures

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) scripts/check_system.py
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[test]"
	touch $@

demo: install
	$(BIN)/smolk demo

# One thread a worker: numerical libraries that compete for cores run many times slower.
test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

# After a release: store what it wrote and what it promised, for the tests to hold later code to.
release-fixtures: install
	$(BIN)/python tests/released/record.py $(or $(COMMIT),HEAD)
