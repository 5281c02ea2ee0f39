PYTHON ?= python3
TORCH ?= torch==2.13.0
DEVICE ?= cpu
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet $(INSTALL_FLAGS)
# The install and the tests then compile each set of sources and flags only once.
export TORCHTFM_BUILD_CACHE ?= $(CURDIR)/.venv/build-cache
OPTIONS := $(foreach v,TORCH CXX CUDA_HOME CUDA_PATH TORCH_CUDA_ARCH_LIST TORCHTFM_BUILD_CUDA,$v=$($v))
NATIVE := $(shell find csrc tests benchmarks -name '*.h' -o -name '*.cpp' -o -name '*.cu' -o -name '*.cuh')

.PHONY: demo test lint stubs bench study FORCE

demo: .venv/installed
	$(BIN)/python examples/demo.py

# The two workers fill two cores. More threads only add work, and idle ones must not spin.
test: .venv/with-test
	OMP_NUM_THREADS=1 OMP_WAIT_POLICY=PASSIVE $(BIN)/python -m pytest \
	  -n 2 --dist loadfile --no-loadscope-reorder --device $(DEVICE)

lint: .venv/with-test .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)

stubs: .venv/with-lint
	$(BIN)/python tests/project/stubs.py
	$(BIN)/ruff format --quiet torchtfm/_labels/functions.pyi

bench: .venv/with-bench
	$(BIN)/python -m benchmarks.speed --device $(DEVICE)

study: .venv/with-bench
	$(BIN)/python -m benchmarks.study

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Changes only when a variable that steers the build does.
.venv/options: FORCE | $(BIN)/python
	@echo '$(OPTIONS)' | cmp -s - $@ || echo '$(OPTIONS)' > $@

.venv/installed: setup.py pyproject.toml csrc/toolchain.py $(filter csrc/%,$(NATIVE)) .venv/options
	$(INSTALL) '$(TORCH)' --editable .
	touch $@

# Installs an extra's packages without building the kernels a second time.
.venv/with-%: .venv/installed
	$(BIN)/python -c "import tomllib; \
	  print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']['$*'], sep='\n')" > $@.txt
	$(INSTALL) --requirement $@.txt
	touch $@
