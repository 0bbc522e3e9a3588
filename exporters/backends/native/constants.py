"""Numbers as C definitions. No name from a model ever reaches this text."""

from typing import Any

import numpy as np

_C_TYPES = {
    "int8": "int8_t",
    "int16": "int16_t",
    "uint16": "uint16_t",
    "int32": "int32_t",
    "float16": "uint16_t",
    "float32": "float",
}
_VALUES_A_LINE = 24


class Constants:
    """Collects definitions, each written once however often it is asked for."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}
        self.bytes = 0

    def array(self, values: np.ndarray) -> str:
        flat = values.ravel()
        items = [literal(item) for item in (flat.view(np.uint16) if flat.dtype == np.float16 else flat).tolist()]
        lines = (",".join(items[start : start + _VALUES_A_LINE]) for start in range(0, len(items), _VALUES_A_LINE))
        body = ",\n  ".join(lines)
        return self._define(f"{_C_TYPES[flat.dtype.name]} @[] WORD_ALIGNED = {{\n  {body}}}", flat.nbytes)

    def floats(self, values: np.ndarray) -> dict[str, Any]:
        """An sm_floats."""
        return {"values": self.array(values), "half": bool(values.dtype == np.float16)}

    def structs(self, c_type: str, *values: dict[str, Any]) -> str:
        """An array of structs, whose name is a pointer to the first."""
        body = ",\n  ".join(map(literal, values))
        return self._define(f"{c_type} @[] = {{\n  {body}}}", 4 * (body.count(",") + 1))

    def text(self) -> str:
        return "".join(f"static const {text.replace('@', name)};\n" for text, name in self._names.items())

    def _define(self, text: str, size: int) -> str:
        if text not in self._names:
            self._names[text] = f"constant_{len(self._names)}"
            self.bytes += size
        return self._names[text]


def literal(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f".{field} = {literal(item)}" for field, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "{" + ", ".join(map(literal, value)) + "}"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float | np.floating):
        return f"{float(np.float32(value)):.8e}f"
    return str(value)
