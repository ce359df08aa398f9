PYTHON ?= python3
BIN := .venv/bin
# Training opens listeners that cannot be bound to one interface.
ISOLATED := scripts/loopback-only

# Two processes, each with its own Spark session. A test file stays in one, so that its tests share their runs.
PYTEST := $(ISOLATED) $(BIN)/pytest --numprocesses 2 --dist loadfile
# Tests start many Python processes, which would each compile the same modules.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo test test-fast test-slow test-cluster benchmark-setup lint

setup: .venv/.installed
	@scripts/ensure-java
	@$(BIN)/intentgc jars >/dev/null

.venv/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[spark,mlflow,experiments,dev]'
	@touch $@

# Airflow pins many libraries, so it gets an environment of its own.
.venv/airflow/.installed: | .venv/.installed
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/airflow
	$(BIN)/uv pip install --quiet --python .venv/airflow apache-airflow==3.3.2
	@touch $@

demo: setup
	@$(ISOLATED) $(BIN)/intentgc demo

test: setup
	$(PYTEST) -m 'not slow and not cluster'

# With no Java to be found, a test that starts Spark by mistake fails.
test-fast: .venv/.installed
	JAVA_HOME=/no-java $(BIN)/pytest --numprocesses 2 -m 'not spark and not slow and not cluster'

test-slow: setup .venv/airflow/.installed
	scripts/check-installs
	$(PYTEST) -m slow

test-cluster: setup .venv/s3-jars
	$(BIN)/pip install --quiet --constraint constraints.txt 'moto[s3,server]'
	$(ISOLATED) $(BIN)/pytest -m cluster

# Hadoop's S3 client, in the version of the Hadoop that Spark ships.
.venv/s3-jars: | .venv/.installed
	echo >.venv/nothing.py
	PATH=$(abspath $(BIN)):$$PATH spark-submit --master local --packages org.apache.hadoop:hadoop-aws:3.5.0 \
		--conf spark.jars.ivy=$(abspath .venv/ivy) .venv/nothing.py
	mv .venv/ivy/jars $@
	rm -r .venv/ivy .venv/nothing.py

benchmark-setup: setup
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[benchmarks]'

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
