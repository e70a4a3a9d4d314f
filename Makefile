BIN := .venv/bin
# One BLAS thread a rank: the ranks already fill the cores.
export OPENBLAS_NUM_THREADS := 1
export OMP_NUM_THREADS := 1

.PHONY: install demo test lint bench clean

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt scripts/install.sh
	scripts/install.sh
	touch $@

demo: install
	$(BIN)/mpirun -n 2 $(BIN)/sparsecontrol place demos/plate.toml -o out/plate --actuators 6

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	$(BIN)/pytest -n 2 --dist worksteal --ignore tests/test_parallel.py
	$(BIN)/pytest tests/test_parallel.py --durations 0

# dolfinx-adjoint requires DOLFINx under a name that the wheel does not register.
.venv/peers: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[bench]"
	$(BIN)/pip install --quiet --constraint constraints.txt --no-deps dolfinx-adjoint fenicsx-compat
	touch $@

bench: .venv/peers
	$(BIN)/python benchmarks/control.py
	$(BIN)/python benchmarks/sweep.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/viscoplastic.py
	$(BIN)/python benchmarks/concave.py
	$(BIN)/python benchmarks/heat.py
	$(BIN)/python benchmarks/placement.py

clean:
	rm -rf .venv out build dist *.egg-info
