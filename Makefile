# make env PYTHON=... TORCH_INDEX=...   chooses the interpreter, and where torch comes from.
# make env DOLFINX=0.9                 takes that release from conda-forge.
# make accuracy TABLES=real             prints only some tables, as does make bench.
export PYTHON DOLFINX TORCH_INDEX

RANKS ?= 2
RUN := PATH="$(CURDIR)/.venv/bin:$(CURDIR)/.conda/bin:$$PATH" OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: env demo docs test lint accuracy verification constants bench

env: .venv/ready

.venv/ready: pyproject.toml scripts/make-env.sh
	scripts/make-env.sh
	touch $@

DEMO := $(RUN) MPLBACKEND=Agg mpirun -n $(RANKS) python -m mpi4py demos/run_all.py

demo: env
	$(DEMO)

# The gallery shows what the demos leave in output/. They run again only if their code has changed.
output/finished: $(shell find demos dolfinx_nnminres -name '*.py') | env
	$(DEMO)

docs: env output/finished
	$(RUN) sphinx-build -q -E -W --keep-going -c docs -d build/doctrees . build/site
	@echo "Open build/site/index.html"

test: env
	$(RUN) python -m pytest -q -n 2 -m "not mpirun"
	$(RUN) python -m pytest -q -m mpirun

lint: env
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

accuracy: env
	$(RUN) python -m benchmarks.tables.accuracy $(TABLES)

verification: env
	$(RUN) python -m benchmarks.tables.verification $(TABLES)

constants: env
	$(RUN) python -m benchmarks.tables.constants

bench: env
	$(RUN) python -m benchmarks.tables.speed $(TABLES)
