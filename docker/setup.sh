#!/usr/bin/env bash
# Install the checkout that holds this script into /opt/inversion, on a bare Debian 13 for x86-64. Run it as root.
# The Dockerfile and the Apptainer definition both call it.
set -euo pipefail

checkout=$(realpath "$(dirname "$0")/..")
prefix=/opt/inversion
wheels=$(mktemp -d)
trap 'rm -rf "$wheels"' EXIT
umask 022

# The compiler and Python's headers stay in the image, because forms are compiled at run time.
export DEBIAN_FRONTEND=noninteractive
apt-get update -qq
apt-get install -y -qq --no-install-recommends ca-certificates gcc libc6-dev python3-dev python3-venv
apt-get clean
rm -rf /var/lib/apt/lists/*

# Take from the lock file only what is needed at run time, and refuse any file whose hash it does not list.
export PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
python3 -m venv "$prefix"
grep -oE '^[[:alnum:]][^ ]*==[^ ]+' "$checkout/requirements.lock" >"$wheels/versions.txt"
"$prefix/bin/pip" wheel --quiet --only-binary :all: --constraint "$wheels/versions.txt" --wheel-dir "$wheels" \
  "${checkout}[stack]"
for wheel in "$wheels"/*.whl; do
  [[ $wheel == */pde_inversion-* ]] && continue
  if ! grep -qF "sha256:$(sha256sum "$wheel" | cut -d ' ' -f 1)" "$checkout/requirements.lock"; then
    echo "$(basename "$wheel") is not in requirements.lock. Run 'make lock' if the dependencies have changed." >&2
    exit 1
  fi
done
"$prefix/bin/pip" install --quiet --no-index "$wheels"/*.whl

# `docker run --user` may pick any user, so the cache and the working folder are open to all.
id inversion &>/dev/null || useradd --create-home --uid 1000 inversion
install -d -m 1777 /var/cache/inversion /data

"$prefix/bin/inversion" --version
