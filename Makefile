PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-minimal lint docs mutants families test-oldest

demo: .venv/installed
	$(BIN)/ocp solve examples/bounded_control.toml --set mesh.rtol=5e-3 --out out/demo

# Two workers with one BLAS thread each: the test matrices are too small to gain from more.
# Many tests start a process, which would compile the source anew wherever Python is told to write no bytecode.
test test-slow: .venv/installed-dev
	$(BIN)/python -m compileall -q lowrank discretization ocp
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 -m "$(if $(filter test,$@),not )slow"

test-slow: .venv/installed-writers

# The same tests where pymetis cannot be imported, in the processes that they start too.
test-minimal:
	PYTHONPATH=$(CURDIR)/tests/minimal $(MAKE) test

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/sphinx-build -q -W -b html docs build/docs

mutants: .venv/installed-dev
	$(BIN)/python tests/mutants/run.py

families: .venv/installed-dev
	for family in hamiltonians pencils long_chains sectors free_fermions surrogates densities gaps bands smooth_gaps noisy_gaps kinks evolutions schedules state_spaces moments rare_events regimes iterated_regimes mesh_errors transients time_trains designs wells; do OPENBLAS_NUM_THREADS=1 $(BIN)/python tests/families.py $$family || exit; done

# The tests on the lowest versions that pyproject.toml allows. Needs Python 3.11 or 3.12.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n 's/^ *"\([a-z0-9-]*\)>=\([0-9.]*\)[",;].*$$/\1==\2/p; s/^dask = .*>=\([0-9.]*\).*/dask==\1/p' pyproject.toml > .venv-oldest/pins.txt
	.venv-oldest/bin/pip install -q -c .venv-oldest/pins.txt -e ".[test]"
	OPENBLAS_NUM_THREADS=1 .venv-oldest/bin/pytest -q -n 2

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/installed-dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e ".[dev]"
	touch .venv/installed $@

# They have no wheels for some platforms. The tests that need them are then skipped.
.venv/installed-writers: .venv/installed-dev
	-$(BIN)/pip install -q -e ".[writers]" && touch $@
