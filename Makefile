PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all lint docs experiments

demo: .venv/cli.installed
	mkdir -p results
	$(BIN)/jaxinv demo -o results/demo.csv --plot results/demo.png

test: .venv/dev.installed
	$(BIN)/pytest -n 2 --dist worksteal

test-all: .venv/dev.installed
	$(BIN)/pytest -n 2 --dist worksteal -m ""

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev.installed
	$(BIN)/mkdocs build --strict

experiments: .venv/bench.installed
	for config in configs/*.toml; do \
		$(BIN)/python -m experiments.$$(basename $$config .toml) $$config || exit 1; \
	done

.venv/%.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
