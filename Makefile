PYTHON ?= python3
TORCH ?= torch==2.13.0
# Further requirements, as in PINS="pandas==2.2.*".
PINS ?=
DEVICE ?= cpu
BIN := .venv/bin
# Python compiles only the modules that get imported, and keeps them for the tests' subprocesses.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/python -m pip install --quiet --no-compile $(INSTALL_FLAGS) $(foreach pin,$(PINS),'$(pin)')
# The install and the tests then compile each set of sources and flags only once.
export TORCHTFM_BUILD_CACHE ?= $(CURDIR)/.venv/build-cache
OPTIONS := $(foreach v,TORCH PINS CXX CUDA_HOME CUDA_PATH TORCH_CUDA_ARCH_LIST TORCHTFM_BUILD_CUDA,$v=$($v))
NATIVE := $(shell find csrc tests benchmarks -name '*.h' -o -name '*.cpp' -o -name '*.cu' -o -name '*.cuh')

.PHONY: demo test lint docs pages stubs dist bench study FORCE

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

docs: .venv/with-docs
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs site

pages: .venv/with-test
	MPLBACKEND=Agg $(BIN)/python tests/project/pages.py

# The kernels share the OpenMP runtime that torch has loaded, so the wheel must not bring its own.
dist: .venv/with-dist
	rm -rf dist
	TORCHTFM_REQUIRE_NATIVE=1 $(BIN)/python -m build --outdir dist
ifeq ($(shell uname),Linux)
	PATH="$(CURDIR)/$(BIN):$$PATH" auditwheel repair --exclude libgomp.so.1 -w dist dist/*-linux_*.whl
	rm dist/*-linux_*.whl
endif
	$(BIN)/twine check --strict dist/*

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

# Installs an extra's packages without building the kernels a second time, or replacing torch.
.venv/with-%: .venv/installed
	$(BIN)/python -c "import tomllib; \
	  print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']['$*'], sep='\n')" > $@.txt
	$(INSTALL) '$(TORCH)' --requirement $@.txt
	touch $@
