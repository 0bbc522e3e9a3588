PYTHON ?= python3
BIN := .venv/bin
C_FILES = $(shell find arduino benchmarks device_bench tests -name '*.[ch]' -o -name '*.cpp' -o -name '*.ino')

.PHONY: install demo docs format test release-fixtures

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) scripts/check_system.py
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[test]"
	touch $@

demo: install
	$(BIN)/smolk demo

# The site goes to site/. `.venv/bin/mkdocs serve` shows it with search.
docs: install
	$(BIN)/python -m scripts.write_reference
	$(BIN)/mkdocs build --strict

format: install
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(C_FILES)

# One thread a worker: numerical libraries that compete for cores run many times slower.
test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(C_FILES)
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/mkdocs build --strict
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

# After a release: store what it wrote and what it promised, for the tests to hold later code to.
release-fixtures: install
	$(BIN)/python tests/released/record.py $(or $(COMMIT),HEAD)
