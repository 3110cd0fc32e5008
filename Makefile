PYTHON ?= python3
BIN := .venv/bin
KERNEL := jaxinv/core/lattice/_kernel

.PHONY: demo test test-slow test-paths test-all lint docs experiments

demo: .venv/cli.installed
	mkdir -p results
	$(BIN)/jaxinv demo -o results/demo.csv --plot results/demo.png

test: .venv/dev.installed
	$(BIN)/pytest -n 2 --dist worksteal

test-slow: .venv/dev.installed
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# The lattice and its chief caller on the paths that this machine would not choose.
test-paths: .venv/dev.installed
	JAXINV_KERNEL=avx2 $(BIN)/pytest -n 2 tests/core/test_lattice_kernel.py
	JAXINV_KERNEL=baseline $(BIN)/pytest -n 2 tests/core/test_lattice*.py
	JAXINV_KERNEL=off $(BIN)/pytest -n 2 tests/acoustic/test_normal*.py

test-all: test test-slow test-paths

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

# The old kernels go first, since a failed compilation does not fail the installation.
.venv/%.installed: pyproject.toml setup.py $(wildcard $(KERNEL)/*.h $(KERNEL)/*.cc)
	rm -f $(KERNEL)/*.so
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@$(BIN)/python -c "from jaxinv.core import lattice; print('CPU path:', lattice.backend())"
	touch $@
