"""Refuses a system that lacks a dependency, before pip spends minutes finding that out.

make runs this first, and so does pip, as a build hook. It must also run on an old Python.
"""

from __future__ import annotations

import platform
import sys

PYTHONS = ((3, 11), (3, 12), (3, 13))
SYSTEMS = "Linux (x86-64 or ARM64), Windows on x86-64, or a Mac with Apple silicon"
_MACHINES = {"linux": ("x86_64", "aarch64"), "win32": ("amd64",), "darwin": ("arm64",)}


def refusal(python: tuple[int, ...], system: str, machine: str) -> str | None:
    if python not in PYTHONS:
        return (
            f"tinyml-smolk needs Python 3.11, 3.12 or 3.13, and this is {python[0]}.{python[1]}. "
            "Install one of those and use it, as in `make demo PYTHON=python3.11` or `py -3.11`."
        )
    if machine.lower() not in _MACHINES.get(system, ()):
        return f"PyTorch or TensorFlow has no release for {system} on {machine}. Use {SYSTEMS}."
    return None


def require_supported() -> None:
    # An x86-64 Python on Windows for ARM installs x86-64 packages, so the interpreter's own build counts.
    machine = "amd64" if "AMD64" in sys.version else platform.machine()
    reason = refusal(sys.version_info[:2], sys.platform, machine)
    if reason:
        sys.exit(reason)


def get_build_hook() -> type:
    """What hatchling asks a custom hook's file for."""
    from hatchling.builders.hooks.plugin.interface import BuildHookInterface

    require_supported()
    return type("SystemCheck", (BuildHookInterface,), {})


if __name__ == "__main__":
    require_supported()
