# Every target sets up what it needs in .venv. bpy, which the tests need, exists for Python 3.11 and 3.13 only.
PYTHON ?= $(shell for p in python3.11 python3.13; do $$p -c '' 2>/dev/null && echo $$p && exit; done; echo python3)
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
MARKS ?= not slow
# Status 5 means that a part has no test with these marks.
PYTEST = sh -c '$(BIN)/python -m pytest --quiet -m "$(MARKS)" "$$@" || [ $$? = 5 ]' pytest

# pip compiles nothing here, so Python must be free to keep what it compiles on first use.
unexport PYTHONDONTWRITEBYTECODE

# Two test processes share the cores, so spinning BLAS and torch threads would only take time from them.
test: export OPENBLAS_NUM_THREADS = 1
test: export OMP_WAIT_POLICY = passive

.PHONY: demo test test-all test-backend test-files test-blender test-neural test-retarget test-cuda test-slow test-windows lint bench reference

demo: $(VENV)/demo.installed
	$(BIN)/fleshkeys demo

# The parts run two at a time. The longest is first, and compiles the kernels while those that need few of them run.
test: $(VENV)/dev.installed
	$(MAKE) --jobs=2 test-blender test-files test-cuda test-backend test-neural test-retarget

test-slow:
	$(MAKE) test MARKS=slow

test-all: test test-slow test-windows

FILE_TESTS := tests/io tests/protocol tests/data
CUDA_TESTS := tests/runtime/test_warp_setup.py tests/sim/test_gpu.py

test-backend: $(VENV)/dev.installed
	$(PYTEST) $(addprefix --ignore=,tests/blender tests/parallel tests/ml tests/released tests/retarget $(FILE_TESTS) $(CUDA_TESTS))

test-files: $(VENV)/dev.installed
	$(PYTEST) $(FILE_TESTS)

test-blender: $(VENV)/dev.installed
	$(PYTEST) tests/blender

# The oldest and the newest Blender, each in an environment of its own. The oldest gets the numpy that Blender 4.2
# brings and the scipy that its zip brings.
OLDEST_VENV ?= .venv-oldest
NEWEST_VENV ?= .venv-newest
NEWEST_PYTHON ?= python3.13
.PHONY: test-blender-oldest test-blender-newest

test-blender-oldest:
	$(MAKE) test-blender VENV=$(OLDEST_VENV) BPY=4.2.0 PINS="numpy==1.24.3 scipy==1.15.3"

test-blender-newest:
	$(MAKE) test-blender VENV=$(NEWEST_VENV) PYTHON=$(NEWEST_PYTHON)

test-neural: $(VENV)/dev.installed
	FLESHKEYS_CORES=1 $(PYTEST) tests/ml tests/parallel tests/released

test-retarget: $(VENV)/dev.installed
	$(PYTEST) tests/retarget

test-cuda: $(VENV)/dev.installed
	$(PYTEST) $(CUDA_TESTS)

# On Windows' Python, under Wine. It installs both.
WINDOWS_TESTS := tests/machines/test_windows.py tests/protocol/test_atomic.py tests/worker/test_worker.py \
	tests/blender/client/test_worker.py tests/blender/operators/test_bake_cache.py

test-windows: $(VENV)/dev.installed
	HOST_PYTHON=$(BIN)/python .ci/windows --quiet $(WINDOWS_TESTS)

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Writes what is derived from the jobs' options.
reference: $(VENV)/dev.installed
	$(BIN)/python -m tools.make_reference

# Parts and options go in BENCH, as in `make bench BENCH="cloth vbd"`.
# Without FLESHKEYS_DATA, the rig is the built-in head.
bench: $(VENV)/bench.installed
	$(BIN)/python -m benchmarks.speed $(BENCH)

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

# The demo reads anny's data files and never imports it, so it does without anny's dependencies (torch).
$(VENV)/demo.installed: pyproject.toml | $(VENV)/pyvenv.cfg
	$(PIP) --editable .
	$(PIP) --no-deps anny==0.6.2
	touch $@

$(VENV)/dev.installed: pyproject.toml | $(VENV)/pyvenv.cfg
	$(PIP) --editable ".[dev]" $(if $(BPY),"bpy==$(BPY).*")
	$(if $(PINS),$(PIP) --no-deps $(PINS))
	touch $@

$(VENV)/bench.installed: pyproject.toml | $(VENV)/pyvenv.cfg
	$(PIP) --editable ".[bench]"
	touch $@
