# Every target sets up the environment in .venv first, if it is missing or out of date.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
READY := .venv/.ready
export PATH := $(BIN):$(PATH)

.PHONY: book lab test test-site lint format clean

book: $(READY)
	.venv/bin/jupyter-book build . --warningiserror --keep-going
	@echo "The book is at file://$(CURDIR)/_build/html/index.html"

lab: $(READY)
	.venv/bin/jupyter lab book/welcome.ipynb $(if $(filter 0,$(shell id -u)),--allow-root) $(LAB_OPTIONS)

test: $(READY)
	OPENBLAS_NUM_THREADS=1 .venv/bin/python -m pytest -n auto --maxprocesses 8 --dist loadscope

test-site: book
	.venv/bin/python -m pytest tests/site -m site -n 2 --dist loadfile

lint: $(READY)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

format: $(READY)
	find book -name '*.ipynb' -not -path '*/.*' -exec .venv/bin/jupyter nbconvert --clear-output {} +
	.venv/bin/ruff format .

clean:
	rm -rf _build

$(READY): requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: make PYTHON=/path/to/python")'
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --no-compile -r requirements.txt -e .
	touch $@
