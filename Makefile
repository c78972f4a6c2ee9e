# Each target sets up its own virtual environment. PYTHON chooses the interpreter: 3.11 or later.
PYTHON ?= python3

.PHONY: demo test lint bench
.PRECIOUS: .venv-%/ready

demo: .venv-examples/ready
	.venv-examples/bin/python docs/examples/lasso.py

test: .venv-test/ready
	.venv-test/bin/python -m pytest -n auto --maxprocesses 4 $(ARGS)

lint: .venv-lint/ready
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy

bench: .venv-bench/ready
	.venv-bench/bin/python -m pytest bench $(ARGS)

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
