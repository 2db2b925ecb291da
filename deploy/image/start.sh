#!/bin/sh
# Numba will not read a cache that it cannot write to, so it gets a copy of the image's.
set -eu
if ! { mkdir -p "$NUMBA_CACHE_DIR" && cp -R /opt/kernels/. "$NUMBA_CACHE_DIR"; }; then
    echo "each start will compile the kernels; mount a tmpfs on /tmp to avoid it" >&2
fi
exec tracker "$@"
