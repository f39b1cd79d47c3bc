# Build from the root of the repository:  docker build -f docker/Dockerfile -t dolfinx-nnminres .
ARG BASE=debian:13.1
FROM ${BASE}

# A base that already has DOLFINx keeps it. Debian's comes with Open MPI and a CPU torch.
RUN python3 -c "import dolfinx" 2>/dev/null || ( \
        apt-get update \
        && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
            ca-certificates gcc make openmpi-bin python3-dev python3-dolfinx python3-gmsh \
            python3-matplotlib python3-numba python3-scipy python3-torch python3-tqdm python3-venv \
        && rm -rf /var/lib/apt/lists/* )

ENV OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

WORKDIR /opt/dolfinx-nnminres
COPY . .
ARG TORCH_INDEX
ARG PIP_CERT
RUN PIP_NO_CACHE_DIR=1 make env

ENTRYPOINT []
CMD ["make", "demo"]
