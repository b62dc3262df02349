# Each target sets up what it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint manual benchmarks

demo: .venv/with-core
	$(BIN)/spiking demo $(ARGS)

test: .venv/with-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

manual: .venv/with-dev
	$(BIN)/mkdocs build --strict

benchmarks: .venv/with-benchmarks .venv/brian2/ready
	$(BIN)/python -m benchmarks --brian2 .venv/brian2/bin/python $(ARGS)

# Brian2 needs an older NumPy, so it has an environment of its own.
.venv/brian2/ready: | $(BIN)/pip
	$(PYTHON) -m venv .venv/brian2
	.venv/brian2/bin/pip install "brian2==2.9.*" "numpy<2.3"
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
