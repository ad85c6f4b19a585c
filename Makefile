PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test lint

# The paper's method on its two model systems, and then silicon from 0 to 1200 K through the surrogate.
demo: $(VENV)/.program
	mkdir -p results
	$(VENV)/bin/pimdhma run inputs/oscillator.toml -o results/oscillator.h5
	$(VENV)/bin/pimdhma exact inputs/oscillator.toml
	$(VENV)/bin/pimdhma run inputs/crystal.toml -o results/crystal.h5
	$(VENV)/bin/pimdhma run inputs/materials/silicon-surrogate.toml -o results/silicon > results/silicon.txt
	$(VENV)/bin/pimdhma table results/silicon --bulk --molar --temperatures 0:1200:100 --plot results/silicon.png
	@echo "That table is for silicon, and its plot is results/silicon.png."

# Three processes keep two cores busy, because many tests wait for a child process.
test: $(VENV)/.tests
	$(VENV)/bin/pytest -n 3 --dist worksteal

lint: $(VENV)/.tests
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

$(VENV)/.program: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet -e ".[lammps]"
	$(VENV)/bin/python -m compileall -q pimdhma
	touch $@

$(VENV)/.tests: $(VENV)/.program
	$(VENV)/bin/pip install --quiet -e ".[test]"
	touch $@
