PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all lint docs notebooks bench

demo: $(VENV)/.has-plot
	$(BIN)/python -m jaxsbvp run benchmark --paths 20000 --out demo.npz --plot demo.png

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile --durations 10

test-all: $(VENV)/.has-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m ""

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.has-docs
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

bench: $(VENV)/.has-bench
	for name in wait interfaces speed gradient scaling robustness tolerance conditioning fits branches large rare cash_mazzia tricks; do $(BIN)/python benchmarks/$$name.py || exit; done
	$(BIN)/python benchmarks/precision.py --plot docs/images/work-precision.png
	$(BIN)/python benchmarks/multilevel.py --plot docs/images/multilevel.png

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
