# Each target sets up its own virtual environment. PYTHON chooses the interpreter: 3.11 or later.
PYTHON ?= python3
# fastprox, the main peer, needs Python 3.12, so the benchmarks look for one.
CANDIDATES = $(PYTHON) python3.13 python3.12 $$(pyenv root 2>/dev/null)/versions/3.1[23].*/bin/python
BENCH_PYTHON ?= $(or $(shell for p in $(CANDIDATES); do \
	$$p -c 'import sys; assert sys.version_info >= (3, 12); print(sys.executable)' 2>/dev/null && break; \
	done),$(PYTHON))
# FILES names benchmark files to run, and ARGS goes to pytest.

# Packages are installed without bytecode, so each new process would compile them again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-adapters docs lint bench bench-check bench-record
.PRECIOUS: .venv-%/ready

demo: .venv-examples/ready
	.venv-examples/bin/python docs/examples/lasso.py

test: .venv-test/ready
	.venv-test/bin/python -m pytest -n auto --maxprocesses 4 $(ARGS)

test-adapters: .venv-test-adapters/ready
	.venv-test-adapters/bin/python -m pytest -n auto --maxprocesses 4 --no-skips \
		tests/adapters tests/test_docs.py::test_page $(ARGS)

docs: .venv-docs/ready
	.venv-docs/bin/sphinx-build --fail-on-warning --quiet -d build/doctrees docs build/html

lint: .venv-lint/ready
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy

bench: .venv-bench/ready
	.venv-bench/bin/python -m pytest $(or $(FILES),bench) -q --benchmark-autosave --benchmark-quiet $(ARGS)
	.venv-bench/bin/python -m bench.dashboard build

bench-check: .venv-bench/ready
	.venv-bench/bin/python -m bench.dashboard check $(ARGS)

bench-record: .venv-bench/ready
	.venv-bench/bin/python -m bench.dashboard record $(FILES) -- $(ARGS)

# adelie pins an old NumPy, so it comes without its dependencies; the benchmarks run without it too.
.venv-%/ready: pyproject.toml
	$(if $(filter bench,$*),$(BENCH_PYTHON),$(PYTHON)) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --no-compile --editable ".[$*]"
	$(if $(filter bench,$*),-.venv-bench/bin/python -m pip install --quiet --no-deps adelie)
	$(if $(filter test-adapters,$*),.venv-$*/bin/python -m pip install --quiet --no-deps skfolio)
	touch $@
