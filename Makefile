PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test soundness lint docs notebooks benchmark install-check clean

demo: $(VENV)/.has-plot
	$(BIN)/tira-jax reach traffic --partition 40 --plot traffic.png

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --dist worksteal $(TESTS)

# The tests compile with few optimisations, unless XLA_FLAGS is set. Users get them all.
SOUNDNESS := $(addprefix tests/,arithmetic/test_ieee1788.py arithmetic/test_margins.py \
	arithmetic/test_rounding.py methods/test_soundness.py test_features.py test_outward.py test_units.py)
soundness: $(VENV)/.has-test
	XLA_FLAGS= $(BIN)/pytest -q -n auto --dist worksteal $(SOUNDNESS)
	$(BIN)/python -m campaign --families targeted --most-methods 2 --systems 10 --xla-defaults

lint: $(VENV)/.has-lint $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.has-docs
	$(BIN)/python -m docs.tables
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.has-notebooks
	$(BIN)/python notebooks/store.py

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python -m benchmarks $(ONLY) \
		$(if $(DATA),--linear $(DATA)/linear --controllers $(DATA)/controllers)

# Installs a wheel, and the last commit, into new environments, and tries them as a user would.
install-check:
	$(PYTHON) tests/install_check.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installs the package with one of its extras.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@

clean:
	rm -rf .venv .venv-* site traffic.png
