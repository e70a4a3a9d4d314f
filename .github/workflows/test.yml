name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
          cache: pip
          cache-dependency-path: constraints.txt
      - run: sudo sh docker/build.sh system
      - run: .ci/run

  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: docker build -f docker/Dockerfile -t sparsecontrol .
      - name: Run a demo as another user, into a mounted folder, on two ranks
        run: |
          docker run --rm --init --shm-size=1g --user "$(id -u):$(id -g)" -v "$PWD":/study sparsecontrol \
              mpirun -n 2 sparsecontrol solve /examples/demos/mould_tuned.toml -o out
          test -O out/report.html
