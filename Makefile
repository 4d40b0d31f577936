# Every target sets up what it needs. uv is installed into .tools/ when the machine has none.
UV := $(shell command -v uv 2>/dev/null || echo .tools/bin/uv)
BIN := .venv/bin
# The DOLFINx wheel needs Python 3.12 or later. If none is found here, uv looks further.
PYTHON ?= $(shell for p in python3.12 $${PYENV_ROOT:-$$HOME/.pyenv}/versions/3.1[2-9]*/bin/python3 python3; do \
	$$p -c 'import sys; assert sys.version_info >= (3, 12); print(sys.executable)' 2>/dev/null && break; done)
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: run env test lint docs gallery bench studies lock clean

run: env
	$(BIN)/inversion demo --out out/demo --overwrite

env: .venv/.ready

.venv/.ready: pyproject.toml requirements.lock | $(UV)
	test -x $(BIN)/python || $(UV) venv --python "$(or $(PYTHON),>=3.12)" .venv
	$(UV) pip install --quiet --python $(BIN)/python --compile-bytecode --require-hashes -r requirements.lock
	$(UV) pip install --quiet --python $(BIN)/python --no-deps --editable .
	$(BIN)/python -m compileall -q inversion
	touch $@

.tools/bin/uv:
	python3 -m pip install --quiet --target .tools uv || (python3 -m venv .tools && .tools/bin/pip install --quiet uv)

test: env
	$(BIN)/pytest -n 2 -m "not mpirun"
	$(BIN)/pytest -m mpirun

lint: env
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site's tools lie beside the environment's packages, so that no other target waits for them.
DOCS_TOOLS := .venv/docs-tools

docs: $(DOCS_TOOLS)/.ready
	$(BIN)/python -m docs.builder.keys
	rm -rf site
	PYTHONPATH=.:$(DOCS_TOOLS) $(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env \
		--conf-dir docs/builder --doctree-dir out/doctrees . site
	@echo "Open site/index.html"

$(DOCS_TOOLS)/.ready: docs/builder/requirements.lock | env $(UV)
	rm -rf $(DOCS_TOOLS)
	$(UV) pip install --quiet --python $(BIN)/python --target $(DOCS_TOOLS) --require-hashes -r $<
	touch $@

gallery: env
	$(BIN)/python -m docs.builder.gallery $(ARGS)

# The peers stay out of .venv, where DOLFINx would load their numba into every run.
# dolfinx-adjoint asks for DOLFINx by a name that our wheel does not have, so its needs are listed by hand.
bench: env | $(UV)
	$(UV) pip install --quiet --python $(BIN)/python --target out/peers-l1 --constraints requirements.lock --group bench
	$(UV) pip install --quiet --python $(BIN)/python --target out/peers --no-deps \
		dolfinx-adjoint==0.4.0 pyadjoint-ad==2026.10.0 fenicsx-compat==0.4.0 checkpoint-schedules sympy mpmath
	$(UV) pip install --quiet --python $(BIN)/python --target out/pygimli pygimli==1.6.1
	$(BIN)/python -m benchmarks.run $(ARGS)

studies: env
	$(BIN)/python -m benchmarks.studies $(ARGS)

lock: | $(UV)
	$(UV) pip compile --quiet pyproject.toml --extra stack --extra meshing --group dev --python-version 3.12 \
		--python-platform x86_64-manylinux_2_34 --generate-hashes --no-annotate \
		--custom-compile-command "make lock" -o requirements.lock
	$(UV) pip compile --quiet --group docs --constraints requirements.lock --python-version 3.12 \
		--python-platform x86_64-manylinux_2_34 --generate-hashes --no-annotate \
		--custom-compile-command "make lock" -o docs/builder/requirements.lock

clean:
	rm -rf .venv .tools out site
