PYTHON ?= python3
VENV ?= .venv
BENCH_VENV ?= .venv-bench
GPU_VENV ?= .venv-gpu
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-gpu calibrate lint docs figures bench bench-scale bench-gpu

demo: $(VENV)/.has-dfbm
	$(BIN)/dfbm sample demo.zarr --hurst 0.2,0.5,0.8 --samples 20000 --seed 1 --workers 2 --verify

# The tests start hundreds of interpreters, each of which would compile dfbm anew.
unexport PYTHONDONTWRITEBYTECODE

# The test processes fill the cores, so more BLAS threads would only compete. Files run in the order
# of their names: xdist's own order leaves those with a few long tests for the end.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q --dist loadfile --no-loadscope-reorder

test: $(VENV)/.has-dev
	$(PYTEST) -n auto --maxprocesses 4

# Three processes even on two cores, since one is often waiting for a cluster.
test-slow: $(VENV)/.has-dev $(VENV)/.has-docs $(VENV)/.has-browser
	$(PYTEST) -n 3 -m 'slow and not calibration'

# With the extra `gpu`, which has an environment of its own: the other tests show that dfbm works
# without it. This compiles every kernel, and runs the tests that need a GPU if there is one.
test-gpu: $(GPU_VENV)/.has-gpu
	$(GPU_VENV)/bin/python -m pytest -q -n 2 -m 'gpu or cuda_toolkit' tests/gpu

calibrate: $(VENV)/.has-dev
	$(PYTEST) -n auto --maxprocesses 4 -m calibration

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Every page is built anew, so that no warning hides in a cache. A warning is an error.
docs: $(VENV)/.has-docs
	$(BIN)/python -m docs._tools.figures
	rm -rf build/site build/doctrees
	$(BIN)/python -m sphinx -q -W --keep-going -c docs -d build/doctrees . build/site
	@echo "The manual is at build/site/index.html"

figures: $(VENV)/.has-dfbm
	$(BIN)/python -m docs._tools.figures --all

bench: $(BENCH_VENV)/.has-peers
	$(BENCH_VENV)/bin/python -m benchmarks.peers
	$(BENCH_VENV)/bin/python -m benchmarks.causal
	$(BENCH_VENV)/bin/python -m benchmarks.family
	$(BENCH_VENV)/bin/python -m benchmarks.longest
	$(BENCH_VENV)/bin/python -m benchmarks.reading
	$(BENCH_VENV)/bin/python -m benchmarks.system
	$(BENCH_VENV)/bin/python -m benchmarks.functionals
	$(BENCH_VENV)/bin/python -m benchmarks.gains
	$(BENCH_VENV)/bin/python -m benchmarks.coverage
	$(BENCH_VENV)/bin/python -m benchmarks.histogram
	$(BENCH_VENV)/bin/python -m benchmarks.continuity
	$(BENCH_VENV)/bin/python -m benchmarks.bisection
	$(BENCH_VENV)/bin/python -m benchmarks.continuous_accuracy
	$(BENCH_VENV)/bin/python -m benchmarks.continuous_speed
	$(BENCH_VENV)/bin/python -m benchmarks.equations
	$(BENCH_VENV)/bin/python -m benchmarks.bergomi_speed
	$(BENCH_VENV)/bin/python -m benchmarks.bergomi_accuracy
	$(BENCH_VENV)/bin/python -m benchmarks.misreadings
	$(BENCH_VENV)/bin/python -m benchmarks.fit_accuracy
	$(BENCH_VENV)/bin/python -m benchmarks.fit_speed
	$(BENCH_VENV)/bin/python -m benchmarks.fit_processes
	$(BENCH_VENV)/bin/python -m benchmarks.fit_tracks

bench-scale: $(VENV)/.has-dfbm
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.kills
	$(BIN)/python -m benchmarks.maxima

bench-gpu: $(GPU_VENV)/.has-gpu
	$(GPU_VENV)/bin/python -m benchmarks.gpu

$(BIN)/python $(BENCH_VENV)/bin/python $(GPU_VENV)/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dfbm needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(patsubst %/bin/python,%,$@)

$(VENV)/.has-dfbm: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.has-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch $@ $(VENV)/.has-dfbm

$(VENV)/.has-docs $(VENV)/.has-browser: $(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@ $(VENV)/.has-dfbm

$(GPU_VENV)/.has-gpu: pyproject.toml | $(GPU_VENV)/bin/python
	$(GPU_VENV)/bin/python -m pip install -q -e '.[gpu]' pytest pytest-xdist
	touch $@

# stochastic pins an old NumPy and whittlehurst an old Numba. Both run well on new ones.
$(BENCH_VENV)/.has-peers: pyproject.toml | $(BENCH_VENV)/bin/python
	$(BENCH_VENV)/bin/python -m pip install -q -e . stochastic-rs fbm
	$(BENCH_VENV)/bin/python -m pip install -q --no-deps stochastic whittlehurst
	touch $@
