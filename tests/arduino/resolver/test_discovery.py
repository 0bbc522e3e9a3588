"""The Arduino tools must find the user's TFLite Micro, and no second one."""

import re
import shutil
import subprocess

import pytest

from device_bench.boards.virtual.build import ZIG
from tests.arduino.resolver.libraries import STAND_IN_FLAGS, TOP_HEADERS, install

NO_GCC = pytest.mark.skipif(not shutil.which("g++"), reason="needs GCC, which is what the Arduino cores use")


def discover(compiler, sketch, shipped, installed):
    """Do as the tools do: add the library whose top header is missing, until the sketch preprocesses."""
    found = []
    while True:
        flags = [flag for library in found for flag in installed[library]]
        command = [*compiler, "-E", "-dM", f"-I{shipped}", *STAND_IN_FLAGS, *flags, str(sketch)]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode == 0:
            return found, done.stdout
        missing = re.search(r"error: '?([\w/.]+)", done.stderr)[1]
        (library,) = (name for name in installed if TOP_HEADERS[name] == missing and name not in found)
        found.append(library)


@pytest.mark.parametrize("compiler", [pytest.param(ZIG, id="clang"), pytest.param(["g++"], id="gcc", marks=NO_GCC)])
@pytest.mark.parametrize(
    ("headers", "library"),
    [
        (["SmolkKernels.h"], "pinned"),  # as the released example does
        (["Chirale_TensorFlowLite.h", "SmolkKernels.h"], "pinned"),
        (["TensorFlowLite.h", "SmolkKernels.h"], "google"),
    ],
)
def test_a_sketch_gets_one_library_when_both_are_installed(shipped, tmp_path, compiler, headers, library):
    installed = {name: install(tmp_path / name, shipped, name) for name in ("pinned", "google")}
    sketch = tmp_path / "sketch.cpp"
    sketch.write_text("".join(f"#include <{header}>\n" for header in headers))
    found, macros = discover(compiler, sketch, shipped, installed)
    assert found == [library]
    assert f"INCLUDED_{library.upper()}" in macros  # a sketch may rely on what the top header brings
