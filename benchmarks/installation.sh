#!/usr/bin/env bash
# Install the last commit as a user would, from a wheel and from a git URL, each into a new environment outside the
# checkout, and run the demo there on two ranks. Then check the advice without DOLFINx and with a complex PETSc.
#
#   benchmarks/installation.sh [wheel] [git] [bare] [complex]      # all of them by default
#
# PYTHON is the interpreter, 3.12 or later; the default is that of .venv.
set -euo pipefail

checkout=$(realpath "$(dirname "$0")/..")
python=${PYTHON:-$checkout/.venv/bin/python}
url=git+file://localhost$checkout # older versions of pip refuse a URL without a host
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH VIRTUAL_ENV
[ $# -gt 0 ] || set -- wheel git bare complex

demo() {
  XDG_CACHE_HOME=$scratch/$way/cache timeout 900 "$way/bin/mpirun" -n 2 "$way/bin/inversion" demo --out "$way/out" |
    tail -n 3
  test -s "$way/out/result.png"
  test -s "$way/out/report.html"
  "$python" -c 'import json, sys; s = json.load(sys.stdin); assert s["converged"] and s["ranks"] == 2' \
    <"$way/out/summary.json"
}

refusal() {
  local status=0
  "$way/bin/inversion" demo --out "$way/out" 2>message || status=$?
  cat message
  test "$status" = 2
  grep -q "$1.*python3-dolfinx-real" message
}

"$python" -m venv builder
builder/bin/pip wheel --quiet --no-deps --wheel-dir dist "$url"
wheel=$(echo "$scratch"/dist/*.whl)

for way; do
  echo "== $way"
  "$python" -m venv "$way"
  install=("$way/bin/pip" install --quiet --no-compile)
  case $way in
    wheel) "${install[@]}" "pde-inversion[stack] @ file://$wheel"; demo ;;
    git) "${install[@]}" "pde-inversion[stack] @ $url"; demo ;;
    bare) "${install[@]}" "$wheel"; refusal "needs DOLFINx" ;;
    complex) "${install[@]}" "$wheel" dolfinx-solver-complex==0.11.0.post0; refusal complex128 ;;
    *) echo "Choose from: wheel, git, bare, complex." >&2; exit 2 ;;
  esac
  rm -rf "$way"
done
echo "All passed: $*"
