#!/bin/sh
# The steps of the image. They also run on Debian or Ubuntu without Docker:
#
#   build.sh system [APT OPTIONS]    install the system packages (as root)
#   build.sh python SOURCE PREFIX    install SOURCE with pinned versions into a new environment
#   build.sh check PREFIX SOURCE     mesh a STEP file, then solve and draw two demos on two ranks
set -eu

step=${1:-}
[ $# -eq 0 ] || shift

case $step in
system)
    compiler="gcc libc6-dev"
    gmsh="libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1"
    pictures="libegl1 libgl1-mesa-dri libopengl0"
    apt-get update
    DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends "$@" \
        $compiler $gmsh $pictures
    ;;
python)
    "${PYTHON:-python3}" -m venv "$2"
    "$2/bin/python" -m pip install --no-cache-dir --constraint "$1/constraints.txt" "$1"
    ;;
check)
    PATH=$(cd "$1/bin" && pwd):$PATH
    source=$(cd "$2" && pwd)
    HOME=$(mktemp -d)
    # Mesa finds the home folder in /etc/passwd, unless XDG_CACHE_HOME is set.
    export HOME XDG_CACHE_HOME="$HOME/.cache" TMPDIR="$HOME"
    trap 'rm -rf "$HOME"' EXIT
    cd "$HOME"
    sparsecontrol mesh "$source/meshes/mirror.step" --size 30
    status=0
    {
        mpirun -n 2 sparsecontrol solve "$source/demos/plate.toml" -o out &&
            mpirun -n 2 python "$source/demos/poisson_control.py"
    } >log 2>&1 || status=$?
    cat log
    [ $status -eq 0 ]
    # A run goes on without OpenGL, but the image is meant to have it.
    if grep -q "could not" log; then exit 1; fi
    ls out/report.html out/solution.png out/poisson_control.png
    ;;
*)
    sed -n '2,6s/^# \{0,1\}//p' "$0" >&2
    exit 2
    ;;
esac
