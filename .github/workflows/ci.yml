name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    # Debian 12, for its PostgreSQL 15 and Chromium packages.
    container:
      image: python:3.11-bookworm
      options: --init --shm-size=1g
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          # tests/release runs earlier releases, which it takes from the history.
          fetch-depth: 0
      - run: git config --global --add safe.directory '*'
      - run: bash .ci/run
