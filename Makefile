PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: setup demo test test-slow lint bench validate dist docs site constraints
.PHONY: test-container test-apptainer test-slurm test-install check-wheels

demo: setup
	$(BIN)/dualres demo demo

test: setup
	$(PYTEST) -m 'not slow'

test-slow: setup
	$(PYTEST) -m slow

setup: $(VENV)/installed
	@$(BIN)/python -m compileall -q dualres_bids

$(VENV)/installed: pyproject.toml setup.py constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@# niimath has no wheel for Python 3.14, but the one for 3.13 holds the same program.
	$(BIN)/python -c 'import niimath' 2>/dev/null || $(BIN)/python -m pip install --quiet --no-deps \
	  --python-version 3.13 --target $(VENV)/lib/python3*/site-packages $$(grep -o '^niimath[^;]*' constraints.txt)
	@# Nor has pyjpegls, which highdicom requires but the export does not use.
	$(BIN)/python -c 'import highdicom' 2>/dev/null || $(BIN)/python -m pip install --quiet --no-deps \
	  $$(grep -o '^highdicom[^;]*' constraints.txt)
	touch $@

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# These two need the real data of docs/evidence/data.md. PEER is the path of the authors' dualgpmf,
# and METHOD is adaptive, paper, raw, distortion, names, exam, review or nodes.
bench: setup
	$(BIN)/python -m tests.benchmarks $(METHOD) $(if $(PEER),--peer $(PEER))

# Fails if a table of the manual is not what the code gives, or misses a target. RENEW=1 writes the
# tables. PART is real, marks, raw, exams, functions, distortion, names, tumours or paper.
# TABLE is one table.
validate: setup
	$(BIN)/python -m tests.validation $(PART) $(if $(TABLE),--table $(TABLE)) $(if $(filter 1,$(RENEW)),--renew)

# The first three need root, and the programs named in docs/evidence/deployment.md.
test-container: setup
	$(BIN)/python -m pytest -s tests/deployment/test_container.py

test-apptainer test-slurm: test-%: setup
	unshare --uts sh -c 'hostname localhost && $(BIN)/python -m pytest -s tests/deployment/test_$*.py'

test-install: setup
	$(BIN)/python -m pytest tests/deployment/test_install.py

dist: setup
	$(BIN)/python -m build

docs: setup
	$(BIN)/python -m dualres_bids.cli.manual docs/reference/*.md
	$(BIN)/python -m dualres_bids.cli.descriptor > docs/boutiques.json

# Fails on a broken link. The manual is then in build/site.
site: setup
	$(BIN)/mkdocs build

constraints:
	$(PYTHON) -m venv --clear build/fresh
	build/fresh/bin/python -m pip install --quiet --editable '.[dev]'
	build/fresh/bin/python .ci/pins.py renew

# Downloads every pin's wheel for Linux and macOS from the package index.
check-wheels: setup
	$(BIN)/python .ci/pins.py check
