# Each target sets up what it needs in .venv. PYTHON must be 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile

# constraints.txt was resolved for one Python on one platform. Elsewhere a pinned version may have
# no wheel, so pip chooses the versions.
PINNED_PLATFORM := 3.11 linux-x86_64
PLATFORM = $(shell $(PYTHON) -c 'import sysconfig as s; print(s.get_python_version(), s.get_platform())')
CONSTRAINTS = $(if $(subst $(PINNED_PLATFORM),,$(PLATFORM)),,constraints.txt)
# These variables also pin the tools that pip installs in order to build a package.
PINS = $(if $(CONSTRAINTS),PIP_CONSTRAINT=$(CONSTRAINTS) PIP_BUILD_CONSTRAINT=$(CONSTRAINTS))

# Compiling every installed file takes minutes, so Python keeps just those that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo serve test fuzz lowest newest constraints develop

install: $(VENV)/.plain
develop: $(VENV)/.develop

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py $(if $(PHOTO),"$$PHOTO")

serve: $(VENV)/.serve demo
	$(BIN)/python examples/serve_demo.py

fuzz: $(VENV)/.develop
	$(BIN)/python -m tests.fuzz $(FUZZ)

# The tests, on the oldest versions that pyproject.toml allows.
lowest:
	PYTHON=$(PYTHON) .ci/lowest $(or $(TESTS),-n 2)

# The tests, against the built wheel, on the newest Python and with the newest dependencies.
newest:
	NEWEST_TORCH=1 .ci/newest $(or $(TESTS),-n 2 --fresh-clone)

# Pins the newest versions that pyproject.toml allows. Run `make test` before committing them.
constraints:
	@test -n "$(CONSTRAINTS)" || { echo "the pins are for Python $(PINNED_PLATFORM), not $(PLATFORM)"; exit 1; }
	rm -rf .venv-constraints
	$(MAKE) develop VENV=.venv-constraints CONSTRAINTS=
	.ci/freeze .venv-constraints/bin/python >.venv-constraints/constraints.txt
	mv .venv-constraints/constraints.txt constraints.txt
	rm -rf .venv-constraints

test: $(VENV)/.develop
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/pytest -n 2

$(VENV)/.plain: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

$(VENV)/.demo: $(VENV)/.plain
	$(INSTALL) --editable '.[c2pa]' scikit-image
	touch $@

$(VENV)/.serve: $(VENV)/.plain
	$(INSTALL) --editable '.[serve]'
	touch $@

# The version of PyTorch that the shipped models were exported with.
$(VENV)/.develop: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PINS) $(INSTALL) torch==2.13.0 --editable '.[c2pa,data,heic,ray,serve,benchmarks,test]'
	$(PINS) .ci/s3-server $(BIN)/python
	touch $(VENV)/.plain $(VENV)/.demo $(VENV)/.serve $@
