"""Runs the user's own model in its own framework. Each framework is imported only for a model that needs it."""

import importlib
from pathlib import Path
from typing import Any

from exporters.checks.frameworks.base import Runner
from exporters.frontends.origin import Origin


def open_runner(origin: Origin, module: Any, scratch: Path) -> Runner:
    """Opens the PyTorch module, or else the origin's file, which is written to the folder `scratch` for that."""
    framework = importlib.import_module(f"{__name__}.{origin.framework}")
    if origin.content is None:
        return framework.open_runner(module)
    (path := scratch / "model").write_bytes(origin.content)
    return framework.open_runner(path)
