"""`import smolk`, and the types of its results."""

import ast
import importlib
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import smolk
from smolk_cli.main import COMMANDS


def test_every_command_has_a_function_of_its_name():
    assert [command for command in COMMANDS if not callable(getattr(smolk, command, None))] == []


def test_importing_it_loads_nothing_heavy():
    probe = "import sys, smolk; print({'numpy', 'torch', 'tensorflow'} & set(sys.modules), end=' ')"
    probe += "; smolk.bench, smolk.flash, smolk.stream; print({'torch', 'tensorflow'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True).stdout == "set() set()\n"


def test_a_type_checker_sees_the_same_objects_as_a_program():
    imports = [
        node for node in ast.walk(ast.parse(Path(smolk.__file__).read_text())) if isinstance(node, ast.ImportFrom)
    ]
    declared = {
        alias.asname or alias.name: getattr(importlib.import_module(node.module), alias.name)
        for node in imports
        if node.module != "typing"
        for alias in node.names
    }
    assert declared == {name: getattr(smolk, name) for name in smolk.__all__}


def test_the_manuals_example_runs(tmp_path):
    bundle = smolk.export("ppg-live", tmp_path / "bundle")
    result = smolk.bench(bundle, "synthetic", port="virtual", windows=2)
    assert result["cycles"] > 0 and result["bit_exact"]
    assert set(result) <= set(typing.get_type_hints(smolk.bench.__annotations__["return"]))
    assert smolk.eval("ppg-live", "synthetic", limit=2)["windows"] == 2


@pytest.mark.parametrize("call", [lambda: smolk.train("resnet", "synthetic", "x"), lambda: smolk.prune("m", "x", "no")])
def test_an_unknown_choice_lists_the_known_ones(call):
    with pytest.raises(smolk.SmolkError, match=r"is unknown\. Use"):
        call()
