name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:
    inputs:
      full:
        description: Add the exhaustive checks
        type: boolean

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: ${{ inputs.full && 360 || 90 }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        id: newest
        if: inputs.full
        with:
          python-version: "3.13"
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: actions/cache@v4
        with:
          path: |
            ~/.cache/ccache
            ~/.cache/batched_expm-tests
          key: compiled-${{ hashFiles('kernels/**', 'tests/cuda/standin/**') }}
          restore-keys: compiled-
      - run: sudo apt-get update && sudo apt-get install --yes ccache
      - run: sudo apt-get install --yes clang g++-aarch64-linux-gnu qemu-user
        if: inputs.full
      - run: .ci/run ${{ inputs.full && 'full' || '' }}
        env:
          NEWEST_PYTHON: ${{ steps.newest.outputs.python-path }}
