PYTHON ?= python$(shell cat .python-version)
BIN := .venv/bin
DEMO := runs/out/demo

.PHONY: run test test-long lint docs examples bench

.venv/pyvenv.cfg: .python-version
	@$(PYTHON) -c '' 2>/dev/null || { echo "$(PYTHON) was not found: install it, or set PYTHON to its path." >&2; exit 1; }
	$(PYTHON) -m venv --clear .venv

# Each target installs only the extra that it needs, into the one environment.
.venv/installed-%: pyproject.toml .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@

run: .venv/installed-core
	mkdir -p $(DEMO)
	$(BIN)/popsim simulate -N 1000 --selfing 0.3 --recombination 1/N --seed 1 -o $(DEMO)/population.h5 --force
	$(BIN)/popsim trace $(DEMO)/population.h5 --state q12 --samples 1000 -o $(DEMO)/times.csv --force
	$(BIN)/popsim validate -N 50 --selfing 0.3 --recombination 1/N --state q12 --replicates 100000 --seed 1 -o $(DEMO) --force
	@echo "The picture is $(DEMO)/validation.png"

# Each core has a process already, so OpenBLAS's threads would only compete.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

test: .venv/installed-test
	$(PYTEST) -m "not long"

# All the others: calibrations, other simulators, killed processes, and rarer kinds of model.
test-long: .venv/installed-test
	$(PYTEST) -m long

# mypy cannot follow the mapping of analysis/ to popsim.analysis, so it checks a copy.
lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	copy=$$(mktemp -d) && trap 'rm -rf "$$copy"' EXIT && \
	cp -r popsim benchmarks pyproject.toml "$$copy" && cp -r analysis "$$copy/popsim" && \
	cd "$$copy" && "$(CURDIR)/$(BIN)/mypy" --cache-dir "$(CURDIR)/.mypy_cache" popsim benchmarks

# Any warning, such as a broken link, fails the build.
docs: .venv/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site
	@echo "The manual is build/site/index.html"

# Rewrites the output that the examples show. PAGES=docs/r.md does one page.
examples: .venv/installed-test
	$(BIN)/python -m tests.examples $(PAGES)

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks
