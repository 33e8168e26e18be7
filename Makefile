PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: docs tutorials example test test-quick test-oldest lint hooks bench validate

example: $(VENV)/.installed
	$(BIN)/python examples/root_quickstart/make_files.py output/quickstart
	$(BIN)/deficithawk limit output/quickstart/analysis.yaml

test: $(VENV)/.installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

test-quick: $(VENV)/.installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile -m 'not slow'

# All tests, with every dependency at its declared lower bound.
test-oldest:
	$(PYTHON) -m venv --clear $(VENV)-oldest
	$(PYTHON) tests/oldest.py > $(VENV)-oldest/pins.txt
	$(VENV)-oldest/bin/python -m pip install --quiet --prefer-binary --constraint $(VENV)-oldest/pins.txt --editable '.[dev]'
	$(MAKE) test VENV=$(VENV)-oldest --old-file=$(VENV)-oldest/.installed-dev

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

hooks: $(VENV)/.installed-dev
	$(BIN)/python -m pip install --quiet pre-commit
	$(BIN)/pre-commit install

docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site \
		--doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

tutorials: $(VENV)/.installed-dev
	$(BIN)/python docs/tutorials/refresh.py

bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/run.py

# Statistical checks that are too slow for `make test`. `make validate CHECKS=pulls` runs one.
CHECKS ?= referee pulls measured_coverage systematics significances unbinned_inputs combining \
	combined_coverage size_limits shipped_tables $(if $(DEFICITHAWK_DATA),public_data asymptotic_limit)
validate: $(VENV)/.installed
	$(if $(filter referee,$(CHECKS)),PYTHONPATH=tests $(BIN)/python -m referee)
	for check in $(filter-out referee,$(CHECKS)); do \
		$(BIN)/python benchmarks/validation/$$check.py || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/.installed $(VENV)/.installed-docs
