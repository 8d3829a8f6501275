VENV ?= .venv
BIN := $(VENV)/bin
MPIRUN ?= mpirun

# Open MPI's settings for containers (root) and for more ranks than cores. Other MPIs ignore them.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe
export OPENBLAS_NUM_THREADS = 1

.PHONY: install demo lint test test-slow clean

install: $(VENV)/installed

$(VENV)/installed: setup.cfg setup.py containers/setup.sh hpclr/linalg/_kernel.c
	containers/setup.sh $(abspath $(VENV))
	touch $@

demo: install
	$(MPIRUN) -n 2 $(BIN)/hpclr lqr advection-diffusion:n=100 -T 0.1

lint: install
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

test: lint
	$(BIN)/python -m pytest -q --with-mpi
	$(MPIRUN) -n 2 $(BIN)/python -m pytest -q -x --only-mpi -p no:cacheprovider
	$(MPIRUN) -n 3 $(BIN)/python -m pytest -q -x --only-mpi -p no:cacheprovider

test-slow: install
	$(BIN)/python -m pytest -q --with-mpi -m slow

clean:
	rm -rf $(VENV) build dist *.egg-info hpclr/linalg/*.so
