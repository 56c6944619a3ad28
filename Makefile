# Each target sets up what it needs in .venv. PYTHON must be 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile

# Compiling every installed file takes minutes, so Python keeps just those that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo serve test fuzz lowest develop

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
	$(INSTALL) scikit-image
	touch $@

$(VENV)/.serve: $(VENV)/.plain
	$(INSTALL) --editable '.[serve]'
	touch $@

# The version of PyTorch that the shipped models were exported with.
$(VENV)/.develop: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch==2.13.0 --editable '.[c2pa,data,heic,ray,serve,benchmarks,test]'
	.ci/s3-server $(BIN)/python
	touch $(VENV)/.plain $(VENV)/.demo $(VENV)/.serve $@
