PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -n auto --maxprocesses 4

.PHONY: demo test test-floors test-newest test-part test-models lint docs tables figures bench clean

demo: $(VENV)/examples.stamp
	$(BIN)/python examples/demo.py

test: $(VENV)/test.stamp
	$(PYTEST) -m "not optimised"
	XLA_FLAGS= $(PYTEST) -m optimised

# The oldest releases that pyproject.toml allows, and the newest that PYTHON can install.
test-floors:
	$(MAKE) test-part VENV=.venv-floors PINS="$$($(PYTHON) tools/floors.py | xargs)"

test-newest:
	$(MAKE) test-part VENV=.venv-newest PINS="--upgrade $$($(PYTHON) tools/floors.py | cut -d= -f1 | xargs)"

# The tests of what depends on a release: JAX's internals, XLA's arithmetic, optax and SciPy.
PART = $(addprefix tests/,runtime special optimize sums/test_scale.py sums/test_tall.py \
	embeddings/test_slopes.py select/test_nonnegative.py interop/test_scipy.py \
	interop/test_old_pickles.py)
APPLICATIONS = $(wildcard $(addprefix tests/,gp bq estimate gof))

test-part: | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) --editable ".[test-base]"
	$(PYTEST) $(PART) -m "not optimised" -k "not pairs_lower"
	$(PYTEST) $(APPLICATIONS) -m portable
	XLA_FLAGS= $(PYTEST) $(PART) -m optimised

# `gp.from_model` on the real libraries. TORCH is installed first: a CPU build is enough.
TORCH ?= torch==2.13.0

test-models: .venv-models/models.stamp
	.venv-models/bin/python -m pytest tests/models

.venv-models/models.stamp: pyproject.toml
	$(PYTHON) -m venv .venv-models
	.venv-models/bin/python -m pip install --quiet $(TORCH)
	.venv-models/bin/python -m pip install --quiet --editable ".[models]"
	touch $@

lint: $(VENV)/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build
	$(BIN)/python tools/readme_example.py > build/readme_example.py
	$(BIN)/mypy kedict_jax build/readme_example.py tests/project/user_script.py

# mkdocstrings lays out signatures with the ruff that it finds on the PATH.
docs: $(VENV)/docs.stamp
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

tables: $(VENV)/test.stamp
	$(BIN)/python tools/tables.py

figures: $(VENV)/test.stamp
	$(BIN)/python tools/figures.py

bench: $(VENV)/bench.stamp
	$(BIN)/python benchmarks/first_answer.py
	$(BIN)/python benchmarks/everyday.py
	$(BIN)/python benchmarks/scale.py
	XLA_FLAGS=--xla_cpu_max_isa=AVX2 $(BIN)/python benchmarks/scale.py --pairs
	$(BIN)/python benchmarks/embeddings.py
	$(BIN)/python benchmarks/fast_sums.py
	$(BIN)/python benchmarks/grid_sums.py
	$(BIN)/python benchmarks/audit_quadrature.py n tol data --seeds 50
	$(BIN)/python benchmarks/audit_evidence.py
	$(BIN)/python benchmarks/quadrature.py
	$(BIN)/python benchmarks/lattice.py
	$(BIN)/python benchmarks/fast_sums.py --plot
	$(BIN)/python benchmarks/estimation.py
	$(BIN)/python benchmarks/audit_estimation.py
	$(BIN)/python benchmarks/audit_estimation.py --peers --count 5
	$(BIN)/python benchmarks/glm.py
	$(BIN)/python benchmarks/two_sample.py
	$(BIN)/python benchmarks/gaussian_process.py

clean:
	rm -rf $(VENV) .venv-floors .venv-newest .venv-models build

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that a target installs only what it needs, and only once.
$(VENV)/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
