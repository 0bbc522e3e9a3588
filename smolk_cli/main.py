"""Collects the commands, and turns expected failures into one line and an exit code."""

import importlib
import json
import sys
import warnings
from importlib.metadata import version
from typing import Annotated, Any

import typer

from smolk_cli.supervisor import supervise
from tinyml_smolk.errors import SmolkError, SmolkWarning
from tinyml_smolk.progress import note

COMMANDS = (
    "demo",
    "train",
    "eval",
    "inspect",
    "view",
    "predict",
    "segment",
    "classify",
    "prune",
    "explain",
    "quality",
    "export",
    "parity",
    "compare",
    "flash",
    "bench",
    "stream",
    "doctor",
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for _name in COMMANDS:
    app.command(_name)(importlib.import_module(f"smolk_cli.commands.{_name}").command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(version("tinyml-smolk"))
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """PPG and ECG models from PyTorch to the Arduino Nano 33 BLE, checked at every step."""


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    note(f"warning: {message}")


def _report(error: SmolkError, arguments: list[str]) -> None:
    message = " ".join(str(error).splitlines())
    note(f"error: {message}")
    if "--json" in arguments:
        print(json.dumps({"error": message}))


def main(arguments: list[str] | None = None) -> None:
    """With no `arguments` it is the whole process, and guards against crashes in native libraries too."""
    if arguments is None:
        arguments = sys.argv[1:]
        supervise(lambda error: _report(error, sys.argv[1:]))
    with warnings.catch_warnings():
        warnings.simplefilter("default", SmolkWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="smolk")
        except SmolkError as error:
            _report(error, arguments)
            sys.exit(error.exit_code)
