# Each target sets up .venv first if it has to. PYTHON picks the interpreter; ARGS goes to sdc or pytest.
NEW_ENOUGH := -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$name $(NEW_ENOUGH) && echo $$name && break; done)
BIN := .venv/bin
BENCHMARKS ?= release breakdown budget cases chain bsm1 plantwide speed averages scaling many_workers series records nmpc fmu
EVIDENCE ?= gallery invariance lqg wastewater bsm1 calibration record_bound peers chance annealing experiment_design batch start explanation rare_events rare_designs structures nmpc fmu

.PHONY: run test test-slow test-full test-lowest test-windows test-arm platforms lint docs bench evidence

run: .venv/.plain
	$(BIN)/sdc run wastewater-b-mpc $(ARGS)

# The workers fill the cores, so more threads would only wait. The slow tests run with the libraries' own number.
test: .venv/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto $(ARGS)

test-slow: .venv/.dev
	$(BIN)/pytest -q -n auto -m "slow and not full_size" $(ARGS)

# One seed of whole studies, each on all cores.
test-full: .venv/.dev
	$(BIN)/pytest -q -m full_size --durations=10 $(ARGS)

# The tests with every direct dependency at its lower bound. The oldest releases have no wheels for the newest Python.
test-lowest: | .venv/.python
	$(BIN)/python -m pip install -q uv
	$(BIN)/uv venv -q --clear --python 3.11 .venv-lowest
	$(BIN)/uv pip install -q --python .venv-lowest --resolution lowest-direct --all-extras -r pyproject.toml -e .
	SDC_CACHE=$(CURDIR)/.venv-lowest/cache .venv-lowest/bin/pytest -q -n auto -m "not full_size" $(ARGS)

# Chosen tests on Windows's Python under Wine, and on Arm's under QEMU. Each names the tools that it lacks. Not in CI.
test-windows test-arm: .venv/.plain
	$(BIN)/python -m pip install -q uv
	$(BIN)/python .ci/platforms/run.py $(@:test-%=%) $(ARGS)

platforms: test-windows test-arm

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

bench: .venv/.bench
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m experiments.benchmarks.$$name; done

evidence: .venv/.bench
	set -e; for name in $(EVIDENCE); do $(BIN)/python -m experiments.evidence.$$name; done

# A .venv that is there is kept if its Python is new enough. One that uv made has no pip yet.
.venv/.python:
	@$(BIN)/python $(NEW_ENOUGH) || { \
		"$(PYTHON)" $(NEW_ENOUGH) || { \
			echo "sdc needs Python 3.11 or later. Install one, or name it: make $(MAKECMDGOALS) PYTHON=/path/to/python" >&2; \
			exit 1; }; \
		"$(PYTHON)" -m venv --clear .venv; }
	@$(BIN)/python -m pip --version >/dev/null 2>&1 || $(BIN)/python -m ensurepip >/dev/null
	@touch $@

.venv/.plain: pyproject.toml | .venv/.python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.%: pyproject.toml | .venv/.python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
