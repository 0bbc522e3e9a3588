"""The assembly must lose no cycles to instructions that straddle words, whichever assembler chooses the encodings."""

import io
import shutil
import subprocess

import pytest
from elftools.elf.elffile import ELFFile

from device_bench.boards.virtual.build import GCC, TARGET_FLAGS, ZIG
from device_bench.boards.virtual.timing import fetch_stalls
from exporters.backends.firmware.sketch import firmware_root

SOURCES = sorted((firmware_root() / "src/engines/native").glob("*.S"))


@pytest.mark.parametrize("compiler", ["clang", "gcc"])
@pytest.mark.parametrize("source", SOURCES, ids=lambda path: path.name)
def test_no_function_stalls_on_its_own_code(source, compiler, tmp_path):
    if compiler == "gcc" and not shutil.which(GCC):
        pytest.skip(f"{GCC} is not installed")
    target = [flag for flag in TARGET_FLAGS[compiler] if not flag.startswith("-Wl")]
    driver = ZIG if compiler == "clang" else [GCC]
    subprocess.run([*driver, *target, "-mfloat-abi=softfp", "-c", source, "-o", "code.o"], cwd=tmp_path, check=True)
    elf = ELFFile(io.BytesIO((tmp_path / "code.o").read_bytes()))
    functions = [section for section in elf.iter_sections() if section.name.startswith(".text.sm_")]
    assert functions
    assert all(function["sh_addralign"] >= 4 for function in functions)
    stalls = {function.name: list(map(hex, fetch_stalls(function.data()))) for function in functions}
    assert {name: places for name, places in stalls.items() if places} == {}
