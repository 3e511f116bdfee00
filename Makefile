# Each target does its own set-up. `make test` needs root, or sudo with no password, to install the servers.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo install quick test lint simulate soak fuzz benchmark benchmark-refusals benchmark-scenario benchmark-points load docs clean

demo: install
	$(BIN)/vpp demo $(if $(DURATION),--duration $(DURATION))

install: .venv/installed

# These need no server, and no run of the whole service.
UNIT_TESTS := $(addprefix tests/,model config control forecast trading service settlement planning/test_replay.py \
	planning/test_worked_examples.py drivers/test_law.py drivers/test_protocol.py)

quick: lint
	$(BIN)/pytest --quiet --numprocesses 2 --dist worksteal $(UNIT_TESTS)

test: lint
	scripts/debian-packages mosquitto influxdb chromium mbpoll openssl || echo "The tests that need them will be skipped."
	$(BIN)/pytest --numprocesses 2 --dist worksteal

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# ARGS="--seeds 100 --first 5000" draws other histories.
simulate: .venv/installed-for-tests
	$(BIN)/python -m tests.whole_service $(ARGS)

# ARGS="--seed 2 --minutes 5" runs another soak.
soak: .venv/installed-for-tests
	scripts/debian-packages mosquitto influxdb
	$(BIN)/python -m tests.soak $(ARGS)

# ARGS="--times 5 --first 9000 --only reply" tries other inputs.
fuzz: .venv/installed-for-tests
	$(BIN)/python -m tests.fuzz $(ARGS)

benchmark-refusals: install
	$(BIN)/python -m benchmarks.refusals

# ARGS=--million adds a fleet of 1,000,000 sites, which needs 12 GB of memory.
benchmark: install
	$(INSTALL) --editable ".[benchmark]"
	$(BIN)/python -m benchmarks $(ARGS)

benchmark-scenario: install
	$(BIN)/python -m benchmarks.scenario $(ARGS)

# ARGS="--sites 20000 --devices 0" tries another size.
load: install
	scripts/debian-packages mosquitto influxdb
	$(BIN)/python -m benchmarks.load $(ARGS)

benchmark-points: install
	scripts/debian-packages influxdb
	$(BIN)/python -m benchmarks.points $(ARGS)

docs: install
	$(BIN)/python scripts/device_manual.py > docs/devices.md

clean:
	rm -rf .venv .*_cache .hypothesis build dist

$(BIN)/pip:
	$(PYTHON) -c "import ensurepip" 2>/dev/null || scripts/debian-packages python3-venv
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into .venv; the first time takes a minute or two."
	$(INSTALL) --editable .
	touch $@

.venv/installed-for-tests: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable ".[test]"
	touch $@ .venv/installed
