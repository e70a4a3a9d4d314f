"""The public interface of the package as a table. Run it to print that of a new release."""

import argparse
import ast
import contextlib
import inspect
import io
import json
import re
import textwrap
from unittest import mock

from mpi4py import MPI

import sparsecontrol as sc
from sparsecontrol.cli import main
from sparsecontrol.io.results import StoredResult
from sparsecontrol.linalg.options import KINDS
from sparsecontrol.solvers.catalogue import METHODS


def shown(default):
    if isinstance(default, MPI.Comm):
        return default.name
    return re.sub(r" at 0x\w+", "", repr(default))


def parameters(function):
    """Each as "name kind", and then its default if it has one."""
    try:
        listed = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in constructor
        return []
    return [
        f"{p.name} {p.kind.name.lower()}" + ("" if p.default is p.empty else f" {shown(p.default)}")
        for p in listed
        if p.name != "self"
    ]


def attributes(kind):
    """Those of the class, and those that its methods give to an instance."""
    names = set()
    for base in kind.__mro__:
        if base.__module__.startswith("sparsecontrol"):
            names |= {*vars(base), *inspect.get_annotations(base)}
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
                if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                    names |= {node.attr} if getattr(node.value, "id", "") == "self" else set()
    return sorted(name for name in names if not name.startswith("_"))


def commands():
    """The arguments of each command, as `parameters` has them."""
    spy = mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    )
    with spy as parse, contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
        main([])
    parser = parse.call_args.args[0]
    (choice,) = (each for each in parser._actions if each.dest == "command")
    return {
        f"sparsecontrol {name}".strip(): [
            f"{flag} {'keyword_only' if each.option_strings else 'positional_only'}"
            + ("" if each.required else f" {each.default}")
            for each in command._actions
            for flag in each.option_strings or [each.dest]
        ]
        for name, command in {"": parser, **choice.choices}.items()
    }


def describe():
    public = {name: getattr(sc, name) for name in sc.__all__}
    calls = {name: parameters(each) for name, each in public.items()}
    members = {"__all__": sorted(public), "method": list(METHODS), "linear_solver": list(KINDS)}
    report = inspect.signature(sc.taylor_test).return_annotation
    returned = {"load_result()": StoredResult, "taylor_test()": report}
    for name, kind in (public | returned).items():
        if inspect.isclass(kind):
            members[name] = attributes(kind)
            for member in members[name]:
                if inspect.isroutine(method := getattr(kind, member, None)):
                    calls[f"{name}.{member}"] = parameters(method)
    return {"members": members, "calls": calls | commands()}


if __name__ == "__main__":
    sections = [
        f' "{section}": {{\n'
        + ",\n".join(f'  "{key}": {json.dumps(row)}' for key, row in rows.items())
        + "\n }"
        for section, rows in describe().items()
    ]
    print("{\n" + ",\n".join(sections) + "\n}")
