PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
UV := build/uv/bin/uv
# The site's packages have an environment of their own.
SITE ?= build/site-tools
# Python 3.13, from pyenv if it is there; uv looks for it otherwise.
NEWEST ?= $(lastword 3.13 $(wildcard $(HOME)/.pyenv/versions/3.13.*/bin/python))
WORKERS ?= -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder
PYTEST = -m pytest $(WORKERS) -q
# uv installs no bytecode, so Python must keep what it compiles.
unexport PYTHONDONTWRITEBYTECODE
# glibc then reuses the memory of large arrays, where it would ask for new pages at every call.
test check lowest newest: export GLIBC_TUNABLES ?= \
	glibc.malloc.mmap_max=0:glibc.malloc.arena_max=1:glibc.malloc.trim_threshold=1000000000:glibc.malloc.hugetlb=1

.PHONY: demo test check lowest newest lint bench api docs notebooks

demo: $(READY)
	$(BIN)/eeq standardized-risk rotterdam --subset "nodes > 0" \
		--treatment hormon --time dtime --event death --times 1826.25 \
		--outcome "age + meno + nodes + grade + np.log1p(pgr) + year" \
		--propensity "age + meno + nodes + grade + np.log1p(pgr) + year"

test: $(READY)
	$(BIN)/python $(PYTEST)

check: lint
	$(BIN)/python $(PYTEST) @tests/quick.txt

# The quick tests on the lowest declared versions. Those warn of their own dependencies' newer ones.
lowest: $(UV)
	$(call environment,$(PYTHON),lowest-direct)
	build/$@/bin/python $(PYTEST) -W ignore::DeprecationWarning @tests/quick.txt

# The quick tests on the newest versions that install under Python 3.13.
newest: $(UV)
	$(call environment,$(NEWEST),highest)
	build/$@/bin/python $(PYTEST) @tests/quick.txt

# eeq's dependencies are resolved first, and then held, so that the tests' own cannot move them.
define environment
$(UV) venv --quiet --clear --python $(1) build/$@
$(UV) pip compile --quiet --python build/$@ --resolution $(2) --only-binary :all: --all-extras \
	--no-header --no-annotate pyproject.toml > build/$@/versions.txt
$(UV) pip install --quiet --python build/$@ -r build/$@/versions.txt --group test --editable .
endef

# mypy and import-linter cannot follow the package-dir mapping, so they read the installed layout through symlinks.
lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed/eeq
	ln -s $(CURDIR)/eeq/* $(CURDIR)/models $(CURDIR)/estimators build/typed/eeq/
	cd build/typed && ../../$(BIN)/lint-imports --no-logo --no-cache ../../pyproject.toml
	cd build/typed && ../../$(BIN)/python -m mypy --config-file ../../pyproject.toml --cache-dir ../mypy -p eeq

bench: $(READY)
	$(BIN)/python benchmarks/run.py $(ONLY)

api: $(READY)
	$(BIN)/python tools/api_reference.py

docs: api $(SITE)/.ready
	$(SITE)/bin/mkdocs build

notebooks: $(READY)
	$(BIN)/python tools/run_notebooks.py $(ONLY)

$(READY): pyproject.toml constraints.txt
	$(MAKE) --no-print-directory $(UV)
	test -x $(BIN)/python || $(UV) venv --quiet --seed --python $(PYTHON) .venv
	$(UV) pip install --quiet --python .venv --constraint constraints.txt --group dev \
		--editable ".[dask,lightgbm,files]"
	touch $@

$(SITE)/.ready: pyproject.toml constraints.txt
	test -x $(SITE)/bin/python || $(PYTHON) -m venv $(SITE)
	$(SITE)/bin/python -m pip install --quiet "pip>=25.1"
	$(SITE)/bin/python -m pip install --quiet --constraint constraints.txt --group site
	touch $@

$(UV):
	python3 -m venv build/uv
	build/uv/bin/python -m pip install --quiet uv
