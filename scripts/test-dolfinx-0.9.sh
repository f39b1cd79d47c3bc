#!/bin/sh
# Run the tests on DOLFINx 0.9: build docker/Dockerfile on Debian 13, and run `make test` in it.
# Arguments replace that command. Without a Docker engine, this needs root, buildah and
# debootstrap: the Debian 13 tree in TREE, made if it is missing, then stands in for the base image.
set -eu
cd "$(dirname "$0")/.."
[ $# -gt 0 ] || set -- make test
image=dolfinx-nnminres

if docker info >/dev/null 2>&1; then
    docker build -f docker/Dockerfile -t $image .
    exec docker run --rm $image "$@"
fi

export BUILDAH_ISOLATION=chroot STORAGE_DRIVER=vfs
container=
trap '[ -z "$container" ] || buildah rm "$container" >/dev/null' EXIT

if ! buildah inspect --type image localhost/debian-13-tree >/dev/null 2>&1; then
    tree=${TREE:-${TMPDIR:-/var/tmp}/debian-13-tree}
    [ -d "$tree" ] || debootstrap --variant=minbase trixie "$tree"
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$tree" /
    buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin "$container"
    buildah commit --quiet --rm "$container" localhost/debian-13-tree
    container=
fi

# Behind a proxy with its own certificate, pip needs the one that the host's pip uses.
certificate=${PIP_CERT:+--volume $PIP_CERT:/run/pip.crt:ro --build-arg PIP_CERT=/run/pip.crt}
buildah build --layers $certificate --build-arg BASE=localhost/debian-13-tree \
    -f docker/Dockerfile -t $image .
container=$(buildah from $image)
buildah run "$container" -- "$@"
