# make env PYTHON=... TORCH_INDEX=...   chooses the interpreter, and where torch comes from.
# make env DOLFINX=0.9                  takes that release from conda-forge, or "bundled" the wheel.
# make table-NAME TABLES=...            runs benchmarks/tables/NAME.py, for all its tables or some.
# make demo DEMOS="wells plume"         runs those demos, in the place of the usual five.
export PYTHON DOLFINX TORCH_INDEX

RANKS ?= 2
DEMOS ?= paper_1d paper_studies paper_2d rotating three_bodies
RUN := PATH="$(CURDIR)/.venv/bin:$(CURDIR)/.venv/conda/bin:$$PATH" OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: env demo gallery docs test slow lint accuracy verification constants bench

env: .venv/ready

.venv/ready: pyproject.toml environment.yml scripts/make-env.sh
	scripts/make-env.sh
	touch $@

DEMO := $(RUN) MPLBACKEND=Agg mpirun -n $(RANKS) python -m mpi4py demos/run_all.py

# Two processes take three demos at a time, so that one draws the paper's figures while the other
# compiles the tracer. These meshes are too small to gain from ranks, unless RANKS asks for them.
demo: env
ifeq ($(origin RANKS),file)
	echo $(DEMOS) | $(RUN) MPLBACKEND=Agg xargs -n 3 -P 2 python demos/run_all.py
else
	$(DEMO) $(DEMOS)
endif

gallery: env
	$(DEMO)

# The gallery shows what the demos leave in output/. They run again only if their code has changed.
output/finished: $(shell find demos dolfinx_nnminres -name '*.py') | env
	$(DEMO)

docs: env output/finished
	$(RUN) sphinx-build -q -E -W --keep-going -c docs -d build/doctrees . build/site
	@echo "Open build/site/index.html"

test: env
	$(RUN) python -m pytest -q -n 2 -m "not mpirun and not parallel and not slow"
	$(RUN) python -m pytest -q -m "mpirun and not slow"

slow: env
	$(RUN) python -m pytest -q -n 2 -m "slow or parallel"

lint: env
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

table-%: benchmarks/tables/%.py env
	$(RUN) MPLBACKEND=Agg python -m benchmarks.tables.$* $(TABLES)

accuracy verification constants: %: table-%

bench: table-speed
