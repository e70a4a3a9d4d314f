BIN := .venv/bin
# One BLAS thread a rank: the ranks already fill the cores.
export OPENBLAS_NUM_THREADS := 1
export OMP_NUM_THREADS := 1

.PHONY: install demo test quick lint bench clean

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt scripts/install.sh
	scripts/install.sh
	touch $@

demo: install
	$(BIN)/mpirun -n 2 $(BIN)/sparsecontrol place demos/plate.toml -o out/plate

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	$(BIN)/pytest -n 2 --dist worksteal -m "not exclusive"
	$(BIN)/pytest -m exclusive --durations 5

# The units, the released interface, and the methods and problems against their reference values.
QUICK := linalg penalties release arrays io mesh/test_domain.py pde/test_control_problem.py \
	pde/test_time_dependent.py study/test_study_file.py study/test_equations.py \
	$(patsubst %,solvers/test_%.py,barriers newton_system reference_values first_order gsom rrn)

quick: lint
	$(BIN)/pytest -n 2 --dist worksteal -m "not exclusive" $(addprefix tests/,$(QUICK))
	$(BIN)/mpirun -n 2 $(BIN)/pytest -q -m parallel tests/linalg tests/solvers/test_driver.py

# dolfinx-adjoint requires DOLFINx under a name that the wheel does not register.
.venv/peers: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[bench]"
	$(BIN)/pip install --quiet --constraint constraints.txt --no-deps dolfinx-adjoint fenicsx-compat
	touch $@

# The release that the benchmarks compare with.
.venv/release: .venv/installed
	mkdir -p $@
	git archive a5a8733 | tar -x -C $@

bench: .venv/peers .venv/release
	$(BIN)/python benchmarks/control.py
	$(BIN)/python benchmarks/active_set.py
	$(BIN)/python benchmarks/release.py .venv/release
	$(BIN)/python benchmarks/start_up.py .venv/release
	$(BIN)/python benchmarks/sweep.py
	$(BIN)/python benchmarks/correctness.py
	$(BIN)/python benchmarks/constraints.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/viscoplastic.py
	$(BIN)/python benchmarks/krylov.py
	$(BIN)/mpirun -n 2 $(BIN)/python benchmarks/krylov.py
	$(BIN)/python benchmarks/concave.py
	$(BIN)/python benchmarks/heat.py
	$(BIN)/python benchmarks/placement.py --release .venv/release
	$(BIN)/python benchmarks/placement.py million

clean:
	rm -rf .venv out build dist *.egg-info
