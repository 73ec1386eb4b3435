PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml CMakeLists.txt $(shell find bwler cmake csrc -type f -not -name '*.pyc')
NATIVE := $(shell find csrc tests -name '*.[ch]pp' -o -name '*.h' -o -name '*.cu' -o -name '*.cuh')
# Further options for the build, such as -Ccmake.define.BWLER_WERROR=ON.
BUILD_FLAGS ?=
PYTEST_FLAGS ?=
# Options of tools/check_gpu.py, such as --folder PATH or --rehearse.
GPU_FLAGS ?=

.PHONY: demo test lint format bench wheel gpu clean

demo: $(VENV)/runnable
	$(BIN)/bwler solve convection --plot convection.png

test: $(VENV)/installed
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 $(PYTEST_FLAGS)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python tools/check_complexity.py bwler benchmarks tools tests
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)

format: $(VENV)/tools
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(NATIVE)

bench: $(VENV)/installed
	$(BIN)/python benchmarks/layers.py
	$(BIN)/python benchmarks/uniform.py
	$(BIN)/python benchmarks/kernels.py
	$(BIN)/python benchmarks/solver.py

wheel: $(VENV)/installed
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python tools/check_wheel.py

# It uses the packages that $(PYTHON) has, and so needs no network.
gpu:
	$(PYTHON) tools/check_gpu.py $(GPU_FLAGS)

clean:
	rm -rf $(VENV) build

$(VENV)/tools: requirements-dev.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -r requirements-dev.txt
	touch $@

# The build directory is kept, so that only what changed is compiled again.
INSTALL = PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pip install --quiet --no-build-isolation -Cbuild-dir=build $(BUILD_FLAGS) .

$(VENV)/installed: $(VENV)/tools $(SOURCES)
	$(INSTALL)
	touch $@ $(VENV)/runnable

# Enough to run on this machine: with no GPU in it, that is without CUDA.
$(VENV)/runnable: $(VENV)/tools $(SOURCES)
	rm -f $(VENV)/installed
	$(if $(or $(BWLER_CUDA),$(shell nvidia-smi -L >/dev/null 2>&1 && echo GPU)),,BWLER_CUDA=OFF) $(INSTALL)
	touch $@
