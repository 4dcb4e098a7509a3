# Each target sets up what it needs in .venv, at the versions of requirements.lock.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# CUDA 13 needs a driver from 580 on, and a card of compute capability 7.5 or more.
CUDA := $(shell nvidia-smi --query-gpu=driver_version,compute_cap --format=csv,noheader 2>/dev/null | \
	awk -F, 'NR == 1 && /^[0-9]/ {print ($$1 + 0 >= 580 && $$2 + 0 >= 7.5 ? ",cuda13" : ",cuda")}')
OLDEST_JAX := $(shell sed -n 's/^ *"jax>=\([0-9.]*\).*/\1/p' pyproject.toml)
NEW_PYTHON = $(firstword $(foreach minor,14 13 12,$(shell python3.$(minor) -c "import sys; print(sys.executable)" 2>/dev/null)))
TEST_TOOLS := hypothesis pytest pytest-xdist

.PHONY: demo test test-slow check docs release-check versions-check gpu-check gpu-counts gpu-report bench papers lock

demo: $(VENV)/.with-plot
	$(BIN)/jaxent demo

test: $(VENV)/.with-dev
	XLA_PYTHON_CLIENT_PREALLOCATE=false $(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.with-dev
	XLA_PYTHON_CLIENT_PREALLOCATE=false $(BIN)/pytest -n 2 --dist loadfile -m slow

check: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# It runs the code of every page and notebook, and fails on any warning. The site is then in build/site.
docs: $(VENV)/.with-dev
	$(BIN)/python -m mkdocs build --strict

# The examples in docstrings, and what needs processes of its own: several hosts, and clean installations.
release-check: $(VENV)/.with-dev
	XLA_PYTHON_CLIENT_PREALLOCATE=false $(BIN)/pytest -n 2 tests/release

# The lock gives each Python one JAX. These are the two ends of what the package allows.
# The engine's files that are left out hold long statistical tests of code that the others run too.
STATISTICAL_TESTS := adjusted classic expect supports unadjusted
VERSIONED_TESTS := tests/base tests/engine tests/maxent/test_gradients.py \
	$(STATISTICAL_TESTS:%=--ignore=tests/engine/test_%.py)

versions-check: $(VENV)-oldest/.ready $(VENV)-newest/.ready
	$(VENV)-oldest/bin/pytest -n 2 --dist loadfile -m "not slow" $(VERSIONED_TESTS)
	$(VENV)-newest/bin/pytest -n 2 --dist loadfile -m "not slow" $(VERSIONED_TESTS)

# XLA's real GPU compiler runs without a GPU. Its 1.2 GB get an environment of their own.
gpu-check: $(VENV)-gpu/.ready
	JAX_PLATFORMS=cpu $(VENV)-gpu/bin/pytest tests/gpu

gpu-counts: $(VENV)-gpu/.ready
	JAX_PLATFORMS=cpu TF_CPP_MIN_LOG_LEVEL=2 $(VENV)-gpu/bin/python -m benchmarks.gpu

# For anyone who has a GPU: answers and times beside the peers and the CPU, in one table. REPORT=small is for CI.
gpu-report: $(VENV)/.with-report
	$(BIN)/python -m benchmarks.gpu.report $(REPORT)

papers: $(VENV)/.with-plot
	$(BIN)/python -m benchmarks.papers

bench: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks.engine
	$(BIN)/python -m benchmarks.first_calls

lock: $(VENV)/.with-dev
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile pyproject.toml --quiet --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --output-file requirements.lock

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "jaxent needs Python 3.11 or newer. Try: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml requirements.lock | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint requirements.lock --editable '.[$*$(CUDA)]'
	touch $@

$(VENV)-oldest/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/python -m pip install --quiet --no-compile --editable '.[arviz,numpyro]' $(TEST_TOOLS) \
		jax==$(OLDEST_JAX) jaxlib==$(OLDEST_JAX)
	touch $@

$(VENV)-newest/.ready: pyproject.toml
	$(if $(NEW_PYTHON),$(NEW_PYTHON) -m venv $(VENV)-newest,\
		micromamba create --quiet --yes --prefix $(abspath $(VENV)-newest) --channel conda-forge python=3.13 pip)
	$(VENV)-newest/bin/python -m pip install --quiet --no-compile --editable '.[arviz,numpyro]' $(TEST_TOOLS)
	touch $@

$(VENV)-gpu/.ready: pyproject.toml requirements.lock
	$(PYTHON) -m venv $(VENV)-gpu
	$(VENV)-gpu/bin/python -m pip install --quiet --no-compile --constraint requirements.lock --editable . \
		jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12 hypothesis pytest
	touch $@
