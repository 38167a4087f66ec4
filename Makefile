# Each target sets up what it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: example test test-slow test-all lint docs benchmarks paper oldest

example: .venv/.runtime
	mkdir -p out
	$(BIN)/mpsrixs run examples/quickstart.toml -o out/map.nc
	$(BIN)/mpsrixs plot out/map.nc -o out/map.png

test: .venv/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m 'not slow'

test-slow: .venv/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow

test-all: .venv/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site. It runs the notebooks for their figures, unless NOTEBOOKS=off.
NOTEBOOKS ?= force
docs: .venv/.docs
	rm -rf out/site out/sphinx
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/sphinx-build -q -W --keep-going -D nb_execution_mode=$(NOTEBOOKS) -d out/sphinx/doctrees docs out/site
	@echo "Open out/site/index.html"

benchmarks: .venv/.peers
	$(BIN)/python benchmarks/run.py $(ONLY)

paper: .venv/.runtime
	$(BIN)/python examples/paper/reproduce.py --compute all

# The tests again, on the lowest version of each dependency that pyproject.toml allows.
oldest: .venv/.runtime
	$(BIN)/python -m pip install -q uv
	$(BIN)/uv venv -q --clear --python $(BIN)/python .venv-oldest
	$(BIN)/uv pip install -q --python .venv-oldest --resolution lowest-direct -e '.[test]'
	.venv-oldest/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.venv/.runtime: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mpsrixs needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.%: .venv/.runtime
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
