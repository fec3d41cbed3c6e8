# Every target first creates .venv, with the tested versions, if it is missing or out of date.
PYTHON ?= python3
# Empty it where those versions do not exist, to take any that pyproject.toml allows.
PINS ?= -c constraints.txt
NO_PINS := { echo "If a tested version is missing for this system, run make again with PINS=" >&2; exit 1; }
BIN := .venv/bin
TWINS := unfolded_msm/twins/digests.json

# One process for each core, on one thread each. Much of the time goes to compiling kernels.
# Bytecode is written as it is needed, which is quicker than having pip compile it all.
PYTEST := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
	$(BIN)/python -m pytest -n logical --maxprocesses 4 --dist worksteal

.PHONY: ber fit kernels test test-slow lint docs reference wheel-check tutorials twins figures

ber: .venv/base
	$(BIN)/python eval/ber.py $(ARGS)

fit: .venv/base
	$(BIN)/python train/fit.py $(ARGS)

kernels: .venv/dev
	$(BIN)/unfolded-msm compile

test: .venv/dev
	$(PYTEST) $(ARGS)

test-slow: .venv/dev
	$(PYTEST) -m slow $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev
	$(BIN)/python docs/tools/build_site.py site

reference: .venv/dev
	$(BIN)/python docs/tools/reference.py

wheel-check: .venv/dev
	bash .ci/check-wheel $(abspath $(BIN))/python

# The new digests stay only if the tests find every kernel equal to its twin.
twins: .venv/dev
	cp $(TWINS) .venv/twins.json && trap 'cp .venv/twins.json $(TWINS)' EXIT && trap 'exit 130' INT TERM \
		&& $(BIN)/python -c 'from unfolded_msm import twins; twins.record()' \
		&& $(PYTEST) && trap - EXIT

figures: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/python tests/recorded.py

tutorials: .venv/dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --inplace \
		--NotebookClient.record_timing=False $(or $(ARGS),tutorials/*.ipynb)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) -e . || $(NO_PINS)
	touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile $(PINS) -e ".[dev]" || $(NO_PINS)
	touch $@ .venv/base
