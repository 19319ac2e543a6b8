# Each target makes its own environment, with the tested versions in constraints.txt.
PYTHON ?= python3

.PHONY: demo test lint docs tutorials

demo: .venv-demo/installed
	.venv-demo/bin/python -m benchmarks.demo

test: .venv-dev/installed
	.venv-dev/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
	.venv-dev/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal --simulated

lint: .venv-dev/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy r2bo

# Builds the manual as a site, in site/. A broken link or reference fails it.
docs: .venv-dev/installed
	PATH="$(CURDIR)/.venv-dev/bin:$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build --strict

# Rebuilds the notebooks, with their pictures, from their text form.
tutorials: .venv-dev/installed
	cd tutorials && PATH="$(CURDIR)/.venv-dev/bin:$$PATH" jupytext --to notebook *.py
	cd tutorials && PATH="$(CURDIR)/.venv-dev/bin:$$PATH" jupyter-execute --inplace *.ipynb

.venv-demo/installed: EXTRAS = plot
.venv-dev/installed: EXTRAS = dev
.venv-%/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --constraint constraints.txt --editable ".[$(EXTRAS)]"
	touch $@
