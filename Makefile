PYTHON ?= python3
VENV ?= .venv
# Tests run in parallel; each worker takes about 2 GB.
WORKERS ?= 2

.PHONY: demo test test-slow test-all lint docs notebooks bench
.PRECIOUS: $(VENV)-%/ready

demo: $(VENV)-demo/ready
	$(VENV)-demo/bin/python -m jaxopt_fr

# Compilation is most of the time, so these tests ask the compiler for less.
test: $(VENV)-test/ready
	JAX_DISABLE_MOST_OPTIMIZATIONS=1 $(VENV)-test/bin/python -m pytest -n $(WORKERS) $(ARGS)

test-slow:
	$(MAKE) test ARGS="-m 'slow and not exhaustive' $(ARGS)"

test-all: $(VENV)-test/ready
	$(VENV)-test/bin/python -m pytest -n $(WORKERS) -m "" $(ARGS)

lint: $(VENV)-dev/ready
	$(VENV)-dev/bin/ruff check .
	$(VENV)-dev/bin/ruff format --check .
	$(VENV)-dev/bin/mypy

docs: $(VENV)-dev/ready
	$(VENV)-dev/bin/mkdocs build --strict

notebooks: $(VENV)-dev/ready
	. $(VENV)-dev/bin/activate && jupyter execute $(ARGS) notebooks/*.ipynb

bench: $(VENV)-bench/ready
	$(VENV)-bench/bin/python -m benchmarks $(ARGS)

# Each job has an environment with the extra of its name. The demo's has the base install alone.
$(VENV)-%/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable ".$(if $(filter demo,$*),,[$*])"
	touch $@
