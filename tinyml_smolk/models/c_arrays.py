"""Finds a .tflite that is written out as an array in C or C++ source, as Arduino projects hold their models."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from tinyml_smolk.errors import InputError

_STRING = r'"(?:[^"\\\n]|\\.)*+"'
_CHARACTER = r"'(?:[^'\\\n]|\\[^\n][0-9a-fA-F]{0,2})'"
# Literals are matched first, so that a // inside one starts no comment.
_LITERAL_OR_IGNORED = re.compile(rf"({_STRING}|{_CHARACTER})|//[^\n]*|/\*.*?\*/|\\\n", re.DOTALL)
_CAST = r"(?:\([a-z][a-z0-9_ ]*\)\s*)?"
_ELEMENT = rf"{_CAST}(-?\b(?:0[xX][0-9a-fA-F]+|0[bB][01]+|[0-9]+)|{_CHARACTER})[uU]?"
_ARRAY = re.compile(rf"(?P<strings>(?:{_STRING}\s*)++)|(?:{_ELEMENT}\s*,?\s*)++")
_ESCAPE = re.compile(r"\\(?:x([0-9a-fA-F]{1,2})|([0-7]{1,3})|(.))", re.DOTALL)
_NAMED_ESCAPES = dict(zip("abfnrtv", "\a\b\f\n\r\t\v", strict=True))
_SHORTEST_MODEL = 32  # characters; anything shorter is an ordinary number or string of the program


def as_text(content: bytes) -> str:
    """Decodes source code. PowerShell redirects the output of xxd as UTF-16."""
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if is_wide else "latin-1", errors="replace").replace("\r\n", "\n")


def is_tflite(content: bytes) -> bool:
    return content[4:8] == b"TFL3"


def tflite_arrays(content: bytes) -> list[bytes]:
    """Returns each distinct .tflite in the source, whether it is written as numbers, characters or strings."""
    return list(dict.fromkeys(filter(is_tflite, _arrays(as_text(content)))))


def only_tflite_array(content: bytes, path: Path) -> bytes:
    models = tflite_arrays(content)
    if not models:
        raise InputError(
            f"{path} is C source that holds no .tflite as an array.",
            "Give the file with the array's bytes: a header often only declares it, and a .cpp or .cc holds it.",
        )
    if len(models) > 1:
        raise InputError(f"{path} holds {len(models)} models as arrays.", "Copy the one to export into its own file.")
    return models[0]


def _arrays(source: str) -> Iterator[bytes]:
    code = _LITERAL_OR_IGNORED.sub(lambda match: match[1] or " ", source)
    for match in _ARRAY.finditer(code):
        if len(match[0]) < _SHORTEST_MODEL:
            continue
        if match["strings"]:
            yield b"".join(_unescaped(literal) for literal in re.findall(_STRING, match[0]))
        else:
            yield bytes(_value(element) % 256 for element in re.findall(_ELEMENT, match[0]))


def _value(element: str) -> int:
    if element.startswith("'"):
        return _unescaped(element)[0]
    return int(element, 8) if re.fullmatch("-?0[0-7]+", element) else int(re.sub(r"^(-?)0+(?=\d)", r"\1", element), 0)


def _unescaped(literal: str) -> bytes:
    def character(escape: re.Match[str]) -> str:
        hexadecimal, octal, other = escape.groups()
        if other:
            return _NAMED_ESCAPES.get(other, other)
        return chr(int(hexadecimal, 16) if hexadecimal else int(octal, 8))

    return _ESCAPE.sub(character, literal[1:-1]).encode("latin-1", errors="replace")
