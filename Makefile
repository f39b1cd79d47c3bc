# make env PYTHON=... TORCH_INDEX=...   chooses the interpreter, and where torch comes from.
export PYTHON TORCH_INDEX

RANKS ?= 2
RUN := PATH="$(CURDIR)/.venv/bin:$$PATH" OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: env demo test lint accuracy bench

env: .venv/ready

.venv/ready: pyproject.toml scripts/make-env.sh
	scripts/make-env.sh
	touch $@

demo: env
	$(RUN) demos/run.sh $(RANKS)

test: env
	$(RUN) python -m pytest -n 2

lint: env
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

accuracy: env
	$(RUN) PYTHONPATH=demos python benchmarks/accuracy.py

bench: env
	$(RUN) PYTHONPATH=demos python benchmarks/speed.py
