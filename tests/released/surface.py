"""What a program can rely on: public names with their arguments, flags, and JSON keys.

`record.py` runs this against a release, and the tests run it against today's code.
"""

import ast
import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
import textwrap
import typing
from pathlib import Path

import pytest
import typer

RECORDING = "recording.csv"
# Each runs in a folder with the release's own files, in this order.
COMMAND_LINES = {
    "train segmenter": "train smolk-segmenter --data synthetic --size small --steps 2 --out trained.safetensors",
    "train classifier": "train smolk-classifier --data synthetic --size small --steps 2 --out rhythm.safetensors",
    "eval segmenter": "eval checkpoint.safetensors --data synthetic --windows 2 --noise",
    "eval classifier": "eval af-smolk --data synthetic --windows 12 --bootstrap 2",
    "segment": f"segment checkpoint.safetensors {RECORDING}",
    "classify": "classify af-smolk ecg.csv",
    "prune": "prune checkpoint.safetensors --remove 0.3 --out pruned.safetensors",
    "explain": "explain checkpoint.safetensors --out explained",
    "quality": f"quality {RECORDING} --task checkpoint.safetensors --workers 1",
    "export segmenter": "export checkpoint.safetensors --calibrate synthetic --fast --out exported",
    "export classifier": "export af-smolk --out rhythm",
    "parity segmenter": "parity int8 --data synthetic --windows 4 --quality",
    "parity classifier": "parity rhythm --data synthetic --windows 6",
    "bench segmenter": "bench int8 --data synthetic --windows 1 --port virtual --report report.html",
    "bench classifier": "bench rhythm --data synthetic --windows 3 --port virtual",
    "stream": f"stream int8 --replay {RECORDING}",
    "doctor": "doctor --port virtual",
    "demo": "demo --out demo",
    "error": "parity nowhere --data synthetic",
}


def run(command_line):
    """The command's JSON."""
    from smolk_cli.main import main

    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), pytest.raises(SystemExit):
        main([*command_line.split(), "--json"])
    return json.loads(printed.getvalue())


def key_paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, f"{prefix}[]")}
    if not isinstance(value, dict):
        return set()
    paths = {f"{prefix}.{key}": item for key, item in value.items()}
    return set(paths) | {deeper for path, item in paths.items() for deeper in key_paths(item, path)}


def flash_keys():
    """Flashing needs a board, so its keys come from its result's type, or else from the dict that it returns."""
    from device_bench.nano.flash import flash

    result_type = typing.get_type_hints(flash)["return"]
    if typing.is_typeddict(result_type):
        return {f".{key}" for key in result_type.__annotations__}
    returned = ast.parse(textwrap.dedent(inspect.getsource(flash))).body[0].body[-1].value
    return {f".{key.value}" for key in returned.keys}


def documented_names(api_page):
    rows = re.findall(r"^\| `([\w.]+)` \| (`.*?`) \|", Path(api_page).read_text(encoding="utf-8"), re.MULTILINE)
    return [f"{module}:{name}" for module, names in rows for name in re.findall(r"\w+", names)]


def describe_name(qualified):
    """The arguments of a name and of each of its own public members; None for a member that takes none."""
    module, name = qualified.split(":")
    found = getattr(importlib.import_module(module), name)
    members = {"": _arguments(found)}
    if inspect.isclass(found):
        ours = [base for base in found.__mro__ if base.__module__.split(".")[0] == found.__module__.split(".")[0]]
        for member in {key for base in ours for key in (*vars(base), *vars(base).get("__annotations__", ()))}:
            if not member.startswith("_"):
                members[member] = _arguments(getattr(found, member, None))
    return dict(sorted(members.items()))


def _arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        {"name": p.name, "kind": p.kind.name, "required": p.default is p.empty and "VAR" not in p.kind.name}
        for p in parameters
    ]


def describe_commands():
    from smolk_cli.main import app

    return {
        name: {
            option if option.startswith("-") else f"argument {place}": {
                "required": parameter.required,
                "values": 0 if getattr(parameter, "is_flag", False) else parameter.nargs,
                "choices": _choices(typing.get_type_hints(command.callback)[parameter.name]),
            }
            for place, parameter in enumerate(command.params)
            for option in parameter.opts
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def _choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [choice for member in typing.get_args(annotation) for choice in _choices(member)]


def stored_fields(manifest):
    """A manifest as the JSON that it was read from."""
    return json.loads(json.dumps(dataclasses.asdict(manifest)))
