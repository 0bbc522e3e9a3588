"""ONNX in, bundle out."""

import importlib
from typing import Any

import tinyml_smolk  # noqa: F401  # which keeps the released module paths working

__all__ = ["Bundle", "check_parity", "export_model", "load_bundle"]

_HOMES = {"Bundle": "bundle", "check_parity": "checks.parity", "export_model": "export", "load_bundle": "bundle"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the board commands do not load the exporter."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
