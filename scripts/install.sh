#!/usr/bin/env bash
# Makes .venv with a Python of 3.12 or later, and installs the package and its test tools there.
# Set PYTHON to choose the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."

# Forms are compiled at run time, which needs Python's headers.
suitable() {
    "$1" -c '
import ensurepip, os, sys, sysconfig
header = os.path.join(sysconfig.get_path("include"), "Python.h")
sys.exit(sys.version_info < (3, 12) or not os.path.exists(header))' 2>/dev/null
}

candidates() {
    if [ -n "${PYTHON:-}" ]; then
        echo "$PYTHON"
        return
    fi
    printf '%s\n' python3.12 python3.13 python3 python3.14
    printf '%s\n' "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python
    uv python find '>=3.12' 2>/dev/null || true
}

if ! suitable .venv/bin/python; then
    while read -r candidate; do
        if suitable "$candidate"; then
            found=$candidate
            break
        fi
    done < <(candidates)
    if [ -z "${found:-}" ]; then
        echo "No Python of 3.12 or later with venv and headers was found on PATH, in pyenv or in uv." >&2
        echo "Install one (on Debian 13: apt install python3-dev python3-venv), or set PYTHON." >&2
        exit 1
    fi
    "$found" -m venv --clear .venv
fi

.venv/bin/python -m pip install --quiet --constraint constraints.txt --editable ".[test]"
