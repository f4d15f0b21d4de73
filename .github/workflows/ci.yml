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
    timeout-minutes: 60
    container:
      image: python:3.11-bookworm
      # The tests kill servers, whose orphans need reaping. Ray needs shared memory.
      options: --init --shm-size=2g
    steps:
      - uses: actions/checkout@v6
        with:
          # tests/release builds the last release from history, and skips without it.
          fetch-depth: 0
          persist-credentials: false
      - run: .ci/run
