# Every target sets itself up in .venv; the machine needs only Python 3.11+, Rust and make.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export VIRTUAL_ENV := $(CURDIR)/.venv
export PYO3_PYTHON := $(BIN)/python
# Idle BLAS threads spin, and would take the cores from the other process.
pytest_in = OPENBLAS_NUM_THREADS=1 "$(1)/python" -m pytest --numprocesses 2 --dist worksteal
PYTEST := $(call pytest_in,$(BIN))

.PHONY: demo test test-simd test-arm check-platforms test-oldest test-layers test-oldest-layers lint docs soak bench sweep develop clean

# make demo ARGS="--image cube.npy --endmembers spectra.npy"
demo: develop .venv/group-demo
	"$(BIN)/python" examples/unmix.py $(ARGS)

test: develop .venv/group-test
	cargo test --locked
	cargo run --locked --example quickstart
	$(PYTEST) -m "not layers" $(ARGS)

# `test` has the widest instruction set that the processor offers, so only narrower ones run here.
INSTRUCTION_SET := "$(BIN)/python" -c "import nearpoint; print(nearpoint.instruction_set())"
test-simd: develop .venv/group-test
	widest=$$(NEARPOINT_SIMD= $(INSTRUCTION_SET)) || exit 1; \
	for cap in avx2 scalar; do \
		export NEARPOINT_SIMD=$$cap; \
		[ "$$($(INSTRUCTION_SET))" != "$$widest" ] || continue; \
		cargo test --locked --tests && $(PYTEST) -m simd $(ARGS) || exit 1; \
	done

test-arm:
	.ci/cross aarch64-unknown-linux-gnu test --tests $(ARGS)

# With the stable ABI, the bindings need no Python of the other platform.
check-platforms:
	PYO3_NO_PYTHON=1 .ci/cross aarch64-apple-darwin check --workspace
	PYO3_NO_PYTHON=1 .ci/cross x86_64-pc-windows-msvc check --workspace

# The oldest NumPy and extras that pyproject.toml allows have an environment of their own, which shares
# the build. The solvers are the same there, so it runs only the tests of what surrounds them.
OLDEST_TESTS := $(patsubst %,tests/test_%.py,carried help other_libraries rules stored symmetry whole_calls) \
	tests/extras tests/nnls/test_nnls_interface.py
test-oldest: develop .venv/oldest/ready
	PYTHONPATH="$(CURDIR)/python" $(call pytest_in,.venv/oldest/bin) $(OLDEST_TESTS) -m "not layers" \
		-k "not number_of_threads and not python_threads and not any_batch" $(ARGS)

test-layers: develop .venv/group-test .venv/group-layers
	$(PYTEST) -m layers $(ARGS)

# The oldest PyTorch and JAX that are allowed take several more gigabytes, so CI leaves this out.
test-oldest-layers: develop .venv/oldest-layers/ready
	PYTHONPATH="$(CURDIR)/python" $(call pytest_in,.venv/oldest-layers/bin) tests/layers $(ARGS)

# The manual, in site/index.html.
docs: develop .venv/group-docs
	"$(BIN)/python" -m sphinx --quiet --fresh-env --fail-on-warning docs site

lint: .venv/group-build .venv/group-lint
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --locked --no-deps
	"$(BIN)/ruff" format --check .
	"$(BIN)/ruff" check .
	"$(BIN)/mypy"
	"$(BIN)/python" tests/typing/check.py

# make soak SECONDS=900
SECONDS ?= 300
soak: develop .venv/group-test
	NEARPOINT_SOAK=$(SECONDS) "$(BIN)/python" -m pytest -m soak $(ARGS)

# make bench ARGS=nnls
bench: develop .venv/group-bench .venv/group-layers
	"$(BIN)/python" benches/compare.py $(ARGS)

# make sweep ARGS="grid --only decays"
sweep: develop .venv/group-bench
	"$(BIN)/python" benches/sweep.py $(ARGS)

develop: .venv/group-build
	"$(BIN)/maturin" develop --release

.venv/created:
	$(PYTHON) -m venv .venv
	"$(BIN)/python" -m pip install --quiet "pip>=25.1"
	touch $@

.venv/group-%: pyproject.toml .venv/created
	"$(BIN)/python" -m pip install --quiet --group $*
	touch $@

.venv/oldest/ready .venv/oldest-layers/ready: .venv/%/ready: pyproject.toml .venv/created
	$(PYTHON) -m venv .venv/$*
	"$(BIN)/python" -m pip --python .venv/$* install --quiet --group $*
	touch $@

clean:
	rm -rf .venv target out site python/nearpoint/_core.*so
