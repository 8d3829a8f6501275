VENV ?= .venv
BIN := $(VENV)/bin
MPIRUN ?= mpirun
SIDE_BY_SIDE = $(BIN)/python -m pytest -q --with-mpi -n 2 --dist worksteal
# The broadest files run on several ranks only in test-slow.
without = $(patsubst %,--ignore=tests/methods/test_%.py,$(1))
QUICK_ON_RANKS = mpi and not slow and not slow_on_ranks
ON_RANKS = $(BIN)/python -m pytest -q -x --with-mpi --color=no -p no:cacheprovider

# Open MPI's settings for containers (root) and for more ranks than cores. Other MPIs ignore them.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe
export OMPI_MCA_mpi_yield_when_idle = 1
export OPENBLAS_NUM_THREADS = 1

.PHONY: install demo docs lint test-quick test test-slow clean
.PHONY: test-kills test-large test-memory test-wheel test-slurm test-hosts test-container test-complex test-dolfinx test-conda

install: $(VENV)/installed

$(VENV)/installed: setup.cfg setup.py containers/setup.sh $(wildcard hpclr/linalg/*.c)
	containers/setup.sh $(abspath $(VENV))
	touch $@

demo: install
	$(MPIRUN) -n 2 $(BIN)/hpclr lqr advection-diffusion:n=100 -T 0.1

$(VENV)/docs-installed: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --constraint $(VENV)/constraints.txt --editable ".[docs]"
	touch $@

# A warning or a dead link is an error.
docs: $(VENV)/docs-installed
	rm -rf build/docs build/doctrees
	$(BIN)/python -m sphinx -q -W --keep-going -b html -d build/doctrees docs build/docs
	@echo "docs: open build/docs/index.html"

lint: install
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

test-quick: install
	$(BIN)/python -m ruff check .
	$(SIDE_BY_SIDE) -x $(addprefix tests/,small linalg solves equations methods/test_textbook.py)

test: lint
	$(SIDE_BY_SIDE)
	$(MPIRUN) -n 2 $(ON_RANKS) --thin -m "$(QUICK_ON_RANKS) and not uneven" \
		$(call without,general endings outputs splitting backward_euler steady_sylvester textbook projection adi entrywise products)
	$(MPIRUN) -n 3 $(ON_RANKS) --thin -m "$(QUICK_ON_RANKS) and uneven" $(call without,fixed_rows steady_sylvester flows products matrix_free)

test-slow: install
	$(SIDE_BY_SIDE) -m slow
	$(MPIRUN) -n 2 $(ON_RANKS) -m mpi
	$(MPIRUN) -n 3 $(ON_RANKS) -m "mpi and not slow"

# docs/cluster.md describes the rest.
CLUSTER_TEST = $(BIN)/python -m pytest -q -s -p no:cacheprovider tests/cluster/$(subst -,_,$@).py
debian = dpkg -s $(1) >/dev/null 2>&1 || \
	{ apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $(1); }

test-kills test-large test-wheel: install
	$(CLUSTER_TEST)

test-memory: install
	$(CLUSTER_TEST)
	$(MPIRUN) -n 2 $(CLUSTER_TEST) -x

test-conda:
	tests/cluster/conda.sh

# These need root.
test-slurm: install
	$(call debian,slurm-wlm munge iproute2 libpmix-dev)
	tests/cluster/with_slurm.sh $(CLUSTER_TEST)

test-hosts: install
	$(call debian,iproute2)
	tests/cluster/with_two_hosts.sh $(CLUSTER_TEST)

test-container:
	$(call debian,debootstrap)
	tests/cluster/container.sh $(ROOT)

test-complex: install
	$(call debian,python3-petsc4py-complex python3-slepc4py-complex)
	$(CLUSTER_TEST)

test-dolfinx: install
	$(call debian,python3-dolfinx)
	$(BIN)/python -m pytest -q -m slow tests/drivers/test_dolfinx.py

clean:
	rm -rf $(VENV) build dist docs/reference *.egg-info hpclr/linalg/*.so
