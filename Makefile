PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo up test test-slow lint bench faults soak

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[test,lint]'
	touch $@

demo up: install
	$(BIN)/waypost $@ $(ARGS)

test: install
	@# The tests start hundreds of processes, which then need not compile the package each time.
	@$(BIN)/python -m compileall -q api glue tests
	$(BIN)/pytest --numprocesses=3 --no-loadscope-reorder -m 'not slow' $(ARGS)

test-slow: install
	$(BIN)/pytest --numprocesses=3 -m slow $(ARGS)

lint: install
	.ci/lint

bench: install
	$(BIN)/python -m bench $(ARGS)

faults soak: install
	$(BIN)/python -m tests.$@ $(ARGS)
