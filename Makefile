# Every target sets itself up in .venv; the machine needs only Python 3.11+, Rust and make.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export VIRTUAL_ENV := $(CURDIR)/.venv
export PYO3_PYTHON := $(BIN)/python

.PHONY: demo test lint soak bench develop clean

# make demo ARGS="--image cube.npy --endmembers spectra.npy"
demo: develop .venv/group-demo
	"$(BIN)/python" examples/unmix.py $(ARGS)

test: develop .venv/group-test
	cargo test --locked
	cargo run --locked --example quickstart
	"$(BIN)/python" -m pytest $(ARGS)

lint: .venv/group-build .venv/group-lint
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --locked --no-deps
	"$(BIN)/ruff" format --check .
	"$(BIN)/ruff" check .
	"$(BIN)/mypy"

# make soak SECONDS=900
SECONDS ?= 300
soak: develop .venv/group-test
	NEARPOINT_SOAK=$(SECONDS) "$(BIN)/python" -m pytest -m soak $(ARGS)

# make bench ARGS=nnls
bench: develop .venv/group-bench
	"$(BIN)/python" benches/compare.py $(ARGS)

develop: .venv/group-build
	"$(BIN)/maturin" develop --release

.venv/created:
	$(PYTHON) -m venv .venv
	"$(BIN)/python" -m pip install --quiet "pip>=25.1"
	touch $@

.venv/group-%: pyproject.toml .venv/created
	"$(BIN)/python" -m pip install --quiet --group $*
	touch $@

clean:
	rm -rf .venv target out python/nearpoint/_core.*so
