name: wheels

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

env:
  # The tests that need only the dependency group `portable`.
  PORTABLE_TESTS: >-
    tests/test_rules.py tests/test_whole_calls.py tests/test_process.py
    tests/nnls/test_nnls_accuracy.py tests/sphere tests/ellipsoid tests/sets/test_sets.py

jobs:
  wheel:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, macos-15-intel, windows-latest]
        # The stable ABI carries the first wheel to every later version that has the GIL.
        python: ["3.11", "3.14t"]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - uses: PyO3/maturin-action@v1
        with:
          args: --release --out dist ${{ matrix.python == '3.14t' && '-i python3.14t' || '' }}
          manylinux: auto
      - run: python -m pip install "pip>=25.1"
      - name: Test the wheel
        if: matrix.python == '3.11'
        run: |
          python -m pip install --group test dist/*.whl
          python -m pytest -m "not layers"
      - name: Test the free-threaded wheel
        if: matrix.python == '3.14t'
        run: |
          python -m pip install --group portable dist/*.whl
          python -m pytest ${{ env.PORTABLE_TESTS }}
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ matrix.os }}-${{ matrix.python }}
          path: dist

  musl:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, target: x86_64-unknown-linux-musl }
          - { os: ubuntu-24.04-arm, target: aarch64-unknown-linux-musl }
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: PyO3/maturin-action@v1
        with:
          target: ${{ matrix.target }}
          args: --release --out dist
          manylinux: musllinux_1_2
      - name: Test the wheel on Alpine
        run: |
          docker run --rm --volume "$PWD:/io" --workdir /io python:3.13-alpine sh -ec '
            python -m pip install "pip>=25.1"
            python -m pip install --group portable dist/*.whl
            python -m pytest ${{ env.PORTABLE_TESTS }}
          '
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ matrix.target }}
          path: dist

  sdist:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: PyO3/maturin-action@v1
        with:
          command: sdist
          args: --out dist
      - name: Build from the sdist, and test what that installs
        run: |
          python -m pip install "pip>=25.1"
          python -m pip install --group test dist/*.tar.gz
          python -m pytest -m "not layers"
      - uses: actions/upload-artifact@v4
        with:
          name: sdist
          path: dist
