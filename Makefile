# Each target sets up what it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
SIDE_BY_SIDE := --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-oldest sanitize lint manual notebooks pictures benchmarks

demo: .venv/with-core
	$(BIN)/spiking demo $(ARGS)

# Many tests start a process. Without bytecode on disk, each would compile the package again.
test: .venv/with-dev
	$(BIN)/python -m compileall -q spiking
	$(BIN)/pytest $(SIDE_BY_SIDE) $(ARGS)

# The same tests with the oldest release of each dependency that pyproject.toml allows.
test-oldest: .venv/oldest/ready
	.venv/oldest/bin/pytest $(SIDE_BY_SIDE) $(ARGS)

# Triton's kernels as compiled IR, checked for races between programs and accesses out of bounds.
sanitize: .venv/with-ttsem
	PYTHONPATH=tests $(BIN)/pytest -p gpu.sanitizer $(SIDE_BY_SIDE) tests/test_triton.py $(ARGS)

# It asks for Python 3.12, but runs on 3.11 too.
.venv/with-ttsem: .venv/with-dev
	$(BIN)/pip install --no-deps --ignore-requires-python ttsem==0.1.0
	touch $@

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

manual: .venv/with-dev
	$(BIN)/mkdocs build --strict

notebooks: .venv/with-dev
	$(BIN)/jupytext --to ipynb docs/tutorials/*.md

pictures: .venv/with-dev
	cd docs/tutorials && for page in *.md; do \
		../../$(BIN)/jupytext --quiet --to py --output - $$page | ../../$(BIN)/python - || exit 1; done

benchmarks: .venv/with-benchmarks .venv/brian2/ready .venv/nest/ready
	$(BIN)/python -m benchmarks --brian2 .venv/brian2/bin/python --nest .venv/nest/bin/python $(ARGS)

# Brian2 needs an older NumPy, so it has an environment of its own.
.venv/brian2/ready: | $(BIN)/pip
	$(PYTHON) -m venv .venv/brian2
	.venv/brian2/bin/pip install "brian2==2.9.*" "numpy<2.3"
	touch $@

# NEST brings its own OpenMP, which must not meet PyTorch's.
.venv/nest/ready: | $(BIN)/pip
	$(PYTHON) -m venv .venv/nest
	.venv/nest/bin/pip install nest-simulator
	touch $@

.venv/oldest/ready: pyproject.toml tests/oldest.txt
	$(PYTHON) -m venv .venv/oldest
	.venv/oldest/bin/pip install --constraint tests/oldest.txt --editable ".[test]"
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
