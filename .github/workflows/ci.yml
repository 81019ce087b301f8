name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

defaults:
  run:
    shell: bash

jobs:
  tests:
    name: Tests (${{ matrix.part }}) on ${{ matrix.os }}, Python ${{ matrix.python }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15]
        python: ["3.13"]
        part: [newest]
        include:
          - { os: ubuntu-24.04, python: "3.11", part: oldest }
          - { os: ubuntu-24.04, python: "3.13", part: h100 }
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: bash .ci/run ${{ matrix.part }}

  # The kernels need the vector extensions of GCC or Clang, so Windows is expected to run pure JAX.
  windows:
    name: Pure JAX on Windows
    runs-on: windows-2025
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install ".[test]"
      - run: jaxqp info | tee info.txt && grep -q "^route  *pure JAX" info.txt
      - run: jaxqp demo
      - run: python -m pytest -n 2 -m both_routes

  wheels:
    name: Wheel on ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15]
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install cibuildwheel==4.4.0
      - run: python -m cibuildwheel --config-file .ci/cibuildwheel.toml --output-dir wheelhouse
      - name: Run the wheel with a later Python and the newest JAX
        run: |
          python -m pip install wheelhouse/*.whl
          jaxqp info | tee info.txt
          grep -q "compiled CPU kernels" info.txt
          jaxqp demo
      - uses: actions/upload-artifact@v6
        with:
          name: wheel-${{ matrix.os }}
          path: wheelhouse/*.whl
