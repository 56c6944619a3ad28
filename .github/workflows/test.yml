# This workflow has been checked with actionlint, but has never run on GitHub.
name: test

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    # Weekly, since a new release of a library can break the unpinned jobs.
    - cron: "17 4 * * 1"

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  # Every check, as .ci/run makes them. It installs Debian's packages, so it runs on Debian.
  linux:
    runs-on: ubuntu-latest
    container: python:3.11-bookworm
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # one test installs the last release from the history
      - name: Let git read a checkout that another user owns
        run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - name: Install the newest Python
        run: |
          pip install uv
          uv python install 3.14
          echo "NEWEST_PYTHON=$(uv python find 3.14)" >>"$GITHUB_ENV"
      - run: bash .ci/run

  # On the other systems: installing, the formats that must stay readable, and JAX.
  # The other tests use Linux's signals, forks and servers.
  other-systems:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04-arm, macos-latest, windows-latest]
        python: ["3.11", "3.14"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    env:
      PYTHONUTF8: "1"
    steps:
      - name: Keep the line endings of the signed test files
        run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install '.[c2pa,data,heic,serve,benchmarks,test]'
      - run: .ci/s3-server python
      - run: python -m pytest tests/release tests/test_jax.py tests/test_jax_signing.py
