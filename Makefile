PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: demo test lint docs bench

demo: $(READY)
	$(BIN)/python examples/demo.py

# glibc then keeps the memory that is freed, and need not ask for new pages.
test: export GLIBC_TUNABLES ?= glibc.malloc.mmap_threshold=33554432:glibc.malloc.trim_threshold=268435456
test: $(READY)
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet --conf-dir docs . site

bench: $(READY)
	$(BIN)/python -m pip install --quiet gpboost
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/avx2.py
	$(BIN)/python benchmarks/large_fit.py
	$(BIN)/python benchmarks/map_command.py
	$(BIN)/python benchmarks/predictive_speed.py
	$(BIN)/python benchmarks/stands.py cost
	$(if $(XLIDAR_DATA),$(BIN)/python benchmarks/footprints.py speed)
	$(BIN)/python benchmarks/factor_speed.py $(if $(XLIDAR_DATA),,scale footprints covariates first_map)
	$(if $(XLIDAR_DATA),$(BIN)/python benchmarks/large_maps.py)

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
