PYTHON ?= python3
BIN := .venv/bin
SOURCE := cli config daemon grid history kernels protocol simulator

.PHONY: demo test test-slow test-long bytecode compiled fuzz lint docs benchmarks clean

demo: .venv/.installed
	$(BIN)/phasord demo $(ARGS)

test: compiled
	$(BIN)/pytest -n 3 --dist worksteal $(ARGS)

test-slow: compiled
	$(BIN)/pytest -n 2 --dist worksteal -m 'slow and not long' $(ARGS)

test-long: compiled
	$(BIN)/pip install --quiet --editable '.[readers]'
	$(BIN)/pytest -n 2 -m long --timeout 3600 $(ARGS)

lint: .venv/.installed-for-development build/view/phasord
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p phasord
	PYTHONPATH=build/view $(BIN)/lint-imports --no-cache

docs: .venv/.installed-for-development
	$(BIN)/python -m docs.generate

fuzz: .venv/.installed-for-development
	$(BIN)/pip install --quiet atheris
	$(BIN)/python -m tests.fuzz $(ARGS)

benchmarks: .venv/.installed-for-development
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv build dist *.egg-info

# The tests start many processes. Where Python may not write bytecode, each would compile the source again.
bytecode: .venv/.installed-for-development
	$(BIN)/python -m compileall -q $(SOURCE)

compiled: bytecode
	$(BIN)/python -m tests.support.warm_up

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.installed-for-development: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[test,peers,lint]'
	touch $@ .venv/.installed

# mypy and import-linter cannot follow an editable install, so show them the tree as it is installed.
build/view/phasord:
	mkdir -p $@
	for folder in $(SOURCE); do ln -s ../../../$$folder $@/$$folder; done
