name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    name: ${{ matrix.script }}
    strategy:
      fail-fast: false
      matrix:
        script:
          - .ci/run
          - .ci/full tests
          - .ci/full containers
          - .ci/full embedded simulations features
          - .ci/full install
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-go@v5
        with:
          go-version-file: bench/subjects/watermill/go.mod
          cache: false
      - name: Install Rust
        run: |
          version=$(sed -n 's/^rust-version = "\(.*\)"$/\1/p' Cargo.toml)
          rustup toolchain install "$version" --profile minimal --component clippy,rustfmt
          rustup default "$version"
      - uses: Swatinem/rust-cache@v2
        with:
          key: ${{ strategy.job-index }}
      # The brokers are installed from Debian's packages, which takes root.
      - run: sudo --preserve-env env "PATH=$PATH" "HOME=$HOME" ${{ matrix.script }}
      - name: Let the cache read what root has built
        if: always()
        run: sudo chown --recursive "$USER" ~/.cargo .
