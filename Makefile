PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint check-install benchmarks clean

demo: $(VENV)/.package
	@mkdir -p build
	$(BIN)/maintmodels solve wind-turbine --baseline --output build/wind-turbine.zip
	@echo
	@echo "In year 15, part 4 has failed and the wearing parts are still the first ones:"
	$(BIN)/maintmodels decide build/wind-turbine.zip --period 15 \
		--state "part 4=failed" "part 10=15" "part 11=15" "part 13=15" "part 14=15"
	@echo
	@echo "Twelve years of gas-turbine outages, by the nonlinear program on Ipopt:"
	$(BIN)/maintmodels solve outage-3 --method nlp --solver ipopt --plot build/outages.png

test: $(VENV)/.extra-test
	$(BIN)/python -m compileall -q maintmodels
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
		$(BIN)/pytest --numprocesses auto --maxprocesses 4 --nbmake tests notebooks

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check-install:
	PYTHON=$(PYTHON) bash .ci/check-install

benchmarks: $(VENV)/.extra-benchmarks
	$(BIN)/python benchmarks/run.py

clean:
	rm -rf $(VENV) build dist

$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[cyipopt-wheels]"
	@touch $@

$(VENV)/.extra-%: $(VENV)/.package
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@
