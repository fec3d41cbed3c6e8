# Every target first creates .venv, with the tested versions, if it is missing or out of date.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: ber fit test test-slow lint wheel-check

ber: .venv/base
	$(BIN)/python eval/ber.py $(ARGS)

fit: .venv/base
	$(BIN)/python train/fit.py $(ARGS)

test: .venv/dev
	$(BIN)/python -m pytest $(ARGS)

test-slow: .venv/dev
	$(BIN)/python -m pytest -m slow

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: .venv/dev
	bash .ci/check-wheel $(abspath $(BIN))/python

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@ .venv/base
