PYTHON ?= python3
SEED ?= 0
VENV ?= .venv
RUN = $(VENV)/bin/python

.PHONY: demo device test test-all sweep lint docs notebooks benchmarks

# make demo B=matrix.mtx uses your own matrix.
demo: $(VENV)/has-demo
	$(RUN) -m examples.demo $(B)

# With your own Python, whose JAX may have a GPU's plugin. ARGS=--quick uses small sizes.
device:
	$(PYTHON) -m benchmarks.device $(ARGS)

# One BLAS thread each, or the workers spin on each other's cores.
PYTEST = OPENBLAS_NUM_THREADS=1 $(RUN) -m pytest -n auto --maxprocesses 8 --dist worksteal

test: $(VENV)/has-test
	$(PYTEST) -m 'not slow' $(ARGS)

test-all: $(VENV)/has-test
	$(PYTEST) $(ARGS)

# make sweep SEED=3 ARGS="--only eigsh" runs a part.
sweep: $(VENV)/has-test
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=tests $(RUN) -m sweeps --seed $(SEED) $(ARGS)

docs: $(VENV)/has-docs
	PATH="$(abspath $(VENV))/bin:$$PATH" $(RUN) -m mkdocs build --strict

lint: $(VENV)/has-lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

# make notebooks ARGS=--quick runs them at reduced size and stores nothing.
notebooks: $(VENV)/has-notebooks
	$(RUN) notebooks/run.py $(ARGS)

benchmarks: $(VENV)/has-benchmarks
	$(RUN) -m benchmarks.orthogonality docs/orthogonality.png
	$(RUN) -m benchmarks.small --float32
	$(RUN) -m benchmarks.qr --float32 --plot docs/fastest.png
	$(RUN) -m benchmarks.qr
	$(RUN) -m benchmarks.methods
	$(RUN) -m benchmarks.first_calls --float32 --rounds 3
	$(RUN) -m benchmarks.least_squares
	$(RUN) -m benchmarks.least_squares --float32
	$(RUN) -m benchmarks.products --float32
	$(RUN) -m benchmarks.own_models --float32
	$(RUN) -m benchmarks.routes --float32
	$(RUN) -m benchmarks.tricks --float32
	$(RUN) -m benchmarks.loops --float32
	$(RUN) -m benchmarks.mixed
	$(RUN) -m benchmarks.eigen

$(RUN):
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --editable '.[$*]'
	touch $@
