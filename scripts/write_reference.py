"""Writes what the code already knows into the manual: the commands' flags, the operators and the public names.

python -m scripts.write_reference

Each list goes between `<!-- its name -->` and `<!-- end of list -->`. The pages are committed, so that they can be read
without building the site, and a test fails while one is out of date.
"""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import typer

import smolk
from exporters.frontends import keras
from exporters.frontends.onnx.importer import CONVERTERS
from exporters.frontends.tflite import to_onnx
from smolk_cli.main import app
from tinyml_smolk.files import write_atomically

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "docs/reference"
_SMOLK: Any = typer.main.get_command(app)
_ALWAYS_SPELT_OUT = ("- `--out`", "- `--smoothing`")  # these have no usual meaning


def commands() -> str:
    """Gives a section for each command. A flag that several share is described once, above them."""
    uses = Counter(_described(flag) for command in _SMOLK.commands.values() for flag in _flags(command))
    # Of two meanings under one name, only the commoner can be referred to by that name alone.
    commonest: dict[str, str] = {}
    for line, count in uses.most_common():
        if count > 1 and not line.startswith(_ALWAYS_SPELT_OUT):
            commonest.setdefault(line.split("`")[1], line)
    shared = sorted(commonest.values())
    sections = ["## Shared flags\n\n" + "\n".join(shared)]
    for name, command in _SMOLK.commands.items():
        usage = " ".join(["smolk", name, *(_argument(each) for each in command.params if _is_argument(each))])
        own = [_described(flag) for flag in _flags(command) if _described(flag) not in shared]
        others = [flag.opts[0] for flag in _flags(command) if _described(flag) in shared]
        summary = " ".join(command.help.split("\n\n")[0].split())
        parts = [f"## {name}", f"`{usage}`: {summary}", "\n".join(own), f"Shared: {_names(others)}." if others else ""]
        sections.append("\n\n".join(part for part in parts if part))
    return "\n\n".join(sections) + "\n"


def _is_argument(parameter: Any) -> bool:
    return parameter.param_type_name == "argument"


def _argument(parameter: Any) -> str:
    name = (parameter.metavar or parameter.name).strip("[]").upper()
    return name if parameter.required else f"[{name}]"


def _flags(command: Any) -> list[Any]:
    return [each for each in command.params if not _is_argument(each) and not each.hidden and each.opts != ["--json"]]


def _described(flag: Any) -> str:
    line = f"- `{'/'.join([*flag.opts, *flag.secondary_opts])}`: {flag.help or ''}".rstrip()
    usage, _ = flag.get_help_record(typer.Context(_SMOLK))
    if choices := re.search(r"[\[<](\S+\|\S+)[\]>]", usage):
        line += f" One of {_names(choices[1].split('|'))}."
    if flag.required:
        return f"{line} Required."
    if flag.is_flag or flag.default in (None, (), [], ""):
        return line
    return f"{line} Default: `{getattr(flag.default, 'value', flag.default)}`."


def _names(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _sorted_names(names: Iterable[str]) -> str:
    return _names(sorted(names)) + "\n"


def public_names() -> str:
    """Gives `smolk`'s names, and every name that a release promised, under the path that it promised."""
    modules: dict[str, dict[str, None]] = {"smolk": dict.fromkeys(smolk.__all__)}
    for release in sorted((ROOT / "tests/released").glob("*.json")):
        for qualified in json.loads(release.read_text(encoding="utf-8"))["names"]:
            module, name = qualified.split(":")
            modules.setdefault(module, {})[name] = None
    rows = [f"| `{module}` | {_names(names)} |\n" for module, names in sorted(modules.items())]
    return "| module | names |\n| --- | --- |\n" + "".join(rows)


LISTS: dict[str, dict[str, Callable[[], str]]] = {
    "commands.md": {"commands": commands},
    "api.md": {"public names": public_names},
    "operators.md": {
        "onnx": lambda: _sorted_names(CONVERTERS),
        "keras": lambda: _sorted_names(keras.LAYERS),
        "tflite": lambda: _sorted_names(to_onnx.TRANSLATORS),
    },
}


def current_page(name: str) -> str:
    """Gives the page as it should be: its own text, with each list written afresh."""
    page = (REFERENCE / name).read_text(encoding="utf-8")
    for marker, make in LISTS[name].items():
        space = re.search(rf"<!-- {marker} -->\n(.*?)<!-- end of list -->", page, re.DOTALL)
        if space is None:
            raise ValueError(f"{name} has no place for the list {marker!r}.")
        page = f"{page[: space.start(1)]}\n{make()}\n{page[space.end(1) :]}"
    return page


if __name__ == "__main__":
    for page_name in LISTS:
        write_atomically(REFERENCE / page_name, current_page(page_name))
