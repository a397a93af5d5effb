PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS ?= 2
# The workers already fill the cores.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n $(WORKERS)

.PHONY: demo test slow lowest lint examples package benchmark notebooks figures docs

demo: $(VENV)/.installed
	$(BIN)/bayes-rrt fit --example elnino --reweight --out demo-output --overwrite

test: $(VENV)/.installed-test
	$(PYTEST) --dist loadfile

# The tests that mostly wait for PyMC, for a long run of NUTS or for a new interpreter.
slow: $(VENV)/.installed-test
	$(PYTEST) --dist loadfile -m slow

# All those tests, with every dependency at its lower bound. Needs Python 3.11.
# Two versions of Numba under one Python must not share a cache.
lowest:
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) .ci/lower_bounds.py > .venv-lowest/bounds.txt
	.venv-lowest/bin/pip install -q -c .venv-lowest/bounds.txt -e '.[test]'
	NUMBA_CACHE_DIR=$(abspath .venv-lowest/numba) .venv-lowest/bin/pytest -q -n 2 --dist loadfile -m 'not examples'

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The notebooks, the programs in models/, and the code in the README, the manual and the docstrings.
examples: $(VENV)/.installed-test
	$(PYTEST) --dist loadfile -m examples

package: $(VENV)/.installed-test
	bash .ci/check-package $(abspath $(BIN))/python

# DATA may name a folder with the real data sets, as for benchmarks/panel.py.
benchmark: $(VENV)/.installed
	$(BIN)/pip install -q -e '.[benchmark]'
	$(BIN)/python -m compileall -q bayes_rrt
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/calls.py
	$(if $(DATA),$(BIN)/python benchmarks/everyday.py $(DATA))

# The manual, the notebooks and the API reference. A broken link fails it.
docs: $(VENV)/.installed
	$(BIN)/pip install -q -e '.[docs]'
	$(BIN)/sphinx-build -q -W --keep-going -E -c docs -d build/doctrees . build/site
	@echo "Open build/site/index.html"

# This and the next renew what is committed.
figures: $(VENV)/.installed-test
	$(BIN)/python docs/figures.py

notebooks: $(VENV)/.installed-test
	$(BIN)/python notebooks/refresh.py

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.installed-test: $(VENV)/.installed
	$(BIN)/pip install -q -e '.[test]'
	touch $@
