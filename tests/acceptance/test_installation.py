"""The wheel holds the whole package and runs a study away from the checkout."""

import json
import re
import shutil
import tomllib
import zipfile

from launch import ROOT, run


def succeed(*arguments, **options):
    done = run(*arguments, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_wheel_runs_its_example(tmp_path):
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    skip = shutil.ignore_patterns("__pycache__")
    for folder in ("sparsecontrol", "meshes", "demos"):
        shutil.copytree(ROOT / folder, source / folder, symlinks=True, ignore=skip)
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    files = (source / "sparsecontrol").rglob("*")
    expected = {str(file.relative_to(source)) for file in files if file.is_file()}

    offline = ["--no-deps", "--no-index", "--disable-pip-version-check"]
    succeed("-m", "pip", "wheel", *offline, "--no-build-isolation", "-w", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected
    shutil.rmtree(source)

    # The dependencies are borrowed from this environment; the package comes from the wheel.
    succeed("-m", "pip", "install", *offline, "--target", site, wheel)
    work.mkdir()
    there = {"cwd": work, "env": {"PYTHONPATH": str(site)}}
    find = "import importlib.util as u; print(u.find_spec('sparsecontrol').origin)"
    assert succeed("-c", find, **there).startswith(str(site))
    succeed(site / "bin" / "sparsecontrol", "init", **there)
    (study,) = work.glob("*.toml")
    succeed(site / "bin" / "sparsecontrol", "solve", study.name, "-o", "out", **there)
    assert json.loads((work / "out" / "summary.json").read_text())["converged"]
    assert list((work / "out").glob("*.png"))


def test_the_conda_environment_has_every_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = re.findall(r"(?m)^ +- (\S+)", (ROOT / "environment.yml").read_text())
    names = {"gmsh": "python-gmsh", "matplotlib": "matplotlib-base"}
    for requirement in project["dependencies"]:
        if "sys_platform" not in requirement:  # the DOLFINx wheel, which conda replaces
            name = re.match(r"[\w-]+", requirement)[0]
            assert requirement.replace(name, names.get(name, name)) in listed
