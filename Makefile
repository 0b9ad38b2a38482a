# Every target sets up .venv first, at the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint site wheel promises examples benchmarks

demo: .venv/installed
	$(BIN)/ayujax demo

test: .venv/installed
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual and the API reference, to open as site/index.html.
site: .venv/installed
	$(BIN)/mkdocs build --strict

# Installs the wheel outside the checkout, and runs it there on the dependencies of .venv.
wheel: .venv/installed
	rm -f dist/*.whl
	$(BIN)/python -m build --wheel --outdir dist
	set -e; away=$$(mktemp -d); trap 'rm -r "$$away"' EXIT; \
	$(BIN)/pip install --quiet --no-deps --target "$$away" dist/*.whl; \
	test -f "$$away/ayujax/py.typed"; \
	cd "$$away"; PYTHONPATH="$$away" bin/ayujax demo

# The check against earlier releases, if it is beside the checkout.
promises: .venv/installed
	if [ -f ../shared/released/check ]; then $(BIN)/python ../shared/released/check; fi

# Runs the notebooks and each page's first example, and stores what they print and draw.
examples: .venv/installed
	$(BIN)/python docs/renew.py

benchmarks: .venv/installed
	$(BIN)/pip install --quiet -c constraints.txt -e '.[benchmarks]'
	$(BIN)/python -m benchmarks

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ayujax needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	$(BIN)/python -m compileall -q ayujax
	touch $@
