# Every target sets up what it needs, in a local virtual environment.
PYTHON ?= python3
BIN := .venv/bin
NEWEST := .venv/newest
PIP := -m pip install --quiet --no-compile --disable-pip-version-check
INSTALL := $(BIN)/python $(PIP) -c constraints.txt
PYTEST := pytest -q -n 2 --dist loadfile --no-loadscope-reorder
PAPER := guarantee burst_cost burst_ablations burst_pareto density_methods
MONITOR := speed products cadence rough memory accuracy costs exact compiled distributed learning_rate

# Long statistical runs, several processes and compilers.
SLOW := $(addprefix tests/,tracks/test_on_the_mlp.py integrations/test_processes.py distributed \
	curvature/test_compiled.py)

# The tests that depend most on PyTorch's version. Of the zoo's ways to the trace, only the default.
VERSIONED := $(addprefix tests/,sandbox per_example curvature test_architectures.py \
	test_compositions.py monitor/test_untouched.py distributed/test_fsdp.py) \
	--ignore tests/curvature/test_compiled.py -k 'auto or not test_each_path_tracks'

# Packages are installed uncompiled. Without a bytecode cache, each process would compile torch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-newest test-benchmarks sgdr paper benchmarks

demo: .venv/examples
	$(BIN)/python examples/digits.py

test: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/$(PYTEST) -k 'not benchmark' $(addprefix --ignore=,$(SLOW))

test-slow: .venv/test
	$(BIN)/$(PYTEST) -k 'not benchmark' $(SLOW)

test-benchmarks: .venv/test
	$(BIN)/$(PYTEST) -k benchmark

test-newest: $(NEWEST)/ready
	$(NEWEST)/bin/$(PYTEST) $(VERSIONED)

sgdr: .venv/examples
	$(BIN)/python benchmarks/sgdr_mlp.py

paper: sgdr
	for name in $(PAPER); do $(BIN)/python benchmarks/$$name.py || exit; done

benchmarks: .venv/test
	for name in $(MONITOR); do $(BIN)/python benchmarks/$$name.py || exit; done

# Both environments may be set up at once, and `venv` fails if its folder appears while it starts.
.venv:
	mkdir -p $@

.venv/examples: pyproject.toml constraints.txt | .venv
	$(PYTHON) -m venv .venv
	$(INSTALL) torch==2.13.0
	$(INSTALL) -e '.[examples]'
	touch $@

.venv/test: .venv/examples benchmarks/requirements.txt
	$(INSTALL) -e '.[test]'
	$(INSTALL) --no-deps -r benchmarks/requirements.txt
	touch $@

$(NEWEST)/torch: pyproject.toml constraints.txt constraints-newest.txt | .venv
	$(PYTHON) -m venv $(NEWEST)
	grep -v '^torch==' constraints.txt | cat - constraints-newest.txt > $(NEWEST)/constraints.txt
	$(NEWEST)/bin/python $(PIP) -c $(NEWEST)/constraints.txt torch torchvision
	touch $@

$(NEWEST)/ready: $(NEWEST)/torch
	$(NEWEST)/bin/python $(PIP) -c $(NEWEST)/constraints.txt -e '.[test]' timm diffusers
	touch $@
