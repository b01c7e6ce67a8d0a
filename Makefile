PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEBIAN_R := r-base-core r-base-dev libffi-dev libtirpc-dev r-cran-survey r-cran-sampling r-cran-mice r-cran-mitools \
	r-cran-nnet r-cran-glmnet r-cran-gam r-cran-ranger r-cran-randomforest r-cran-lintr \
	r-cran-generics r-cran-processx r-cran-testthat r-cran-haven r-cran-knitr r-cran-rmarkdown
LOWEST ?= .venv-lowest
PARALLEL := -n auto --maxprocesses 4 --dist worksteal
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)

.PHONY: demo test test-lowest lint docs bench r-check r-packages test-setup

demo: $(VENV)/.installed
	$(BIN)/pysurvdml demo

test: test-setup
	$(MAKE) --jobs 2 --old-file test-setup lint docs
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest $(PARALLEL)

# The tests again, with each library at the lowest version that pyproject.toml allows.
test-lowest: $(LOWEST)/.installed r-packages
	$(LOWEST)/bin/pysurvdml r setup --keep-going
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(LOWEST)/bin/pytest $(PARALLEL)

lint: test-setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	Rscript -e 'found <- lintr::lint_dir("."); print(found); quit(status = length(found) > 0)'

# A link or an anchor that leads nowhere fails the build.
docs: $(VENV)/.test-installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site

# R's own check of the package survdml, with its examples and vignette. `test` runs its tests too.
r-check: test-setup
	mkdir -p build/r
	cd build/r && export SURVDML_PYTHON=$(abspath $(BIN))/python && \
		R CMD build ../../r_helpers/survdml && R CMD check --no-manual survdml_*.tar.gz

bench: test-setup
	$(BIN)/python -m benchmarks

test-setup: $(VENV)/.test-installed r-packages
	$(BIN)/pysurvdml r setup --keep-going

# Debian and Ubuntu get R from their own packages. Elsewhere, install R first (docs/r.md).
r-packages:
	@if command -v apt-get >/dev/null && ! dpkg -s $(DEBIAN_R) >/dev/null 2>&1; then \
		$(SUDO) apt-get update && \
		$(SUDO) env DEBIAN_FRONTEND=noninteractive \
			apt-get install -y --no-install-recommends $(DEBIAN_R); \
	fi

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test-installed: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[test,docs]'
	touch $@

# Every "name>=version" in pyproject.toml becomes the constraint "name==version". Those old
# releases have wheels for the lowest Python that we allow, so PYTHON should be that one.
$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	grep -oE '"[a-z0-9-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/lowest.txt --editable '.[test,r]'
	touch $@
