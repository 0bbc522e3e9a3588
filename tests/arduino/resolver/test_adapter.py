"""The resolver's C++ on the virtual board, over a stand-in for the library; and the form in which it ships."""

import re
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from device_bench.boards.virtual.build import CORE_FLAGS, TARGET_FLAGS
from device_bench.boards.virtual.machine import Machine
from exporters.backends.firmware.resolver import write_resolver
from exporters.backends.firmware.sketch import firmware_root
from tests.arduino.resolver import cases
from tests.arduino.src.ports import toy

HERE = Path(__file__).parent
TENSORS, LEVELS = 9, 64


@pytest.fixture(scope="module")
def seen(shipped, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("adapter"), firmware_root() / "virtual"
    includes = toy.forward_headers(folder, list(shipped.rglob("*.h")), "kernel_stand_in.h")
    flags = [*TARGET_FLAGS["clang"], *CORE_FLAGS, f"-I{firmware_root() / 'src'}"]
    compiling = [flag for flag in flags if not flag.startswith(("-std", "-Wl"))]
    includes += [f"-I{HERE}", f"-I{shipped}", f"-I{toy.HERE / 'stand_ins' / 'freestanding'}"]
    toy.run_compiler(*compiling, *toy.CPP_FLAGS, *includes, "-c", HERE / "adapter.cpp", "-o", folder / "adapter.o")
    files = [folder / "adapter.o", *shipped.rglob("*.[cS]"), port / "startup.c", port / "port.c"]
    toy.run_compiler(*flags, "-T", port / "link.ld", *files, "-o", folder / "adapter.elf")
    machine = Machine(folder / "adapter.elf")
    machine.run(1.0, until_sent=4 * (TENSORS + 5 + LEVELS))
    in_arena, counts, sums, levels = np.split(np.frombuffer(bytes(machine.sent), "<f4"), np.cumsum([TENSORS, 3, 2]))
    failures, lent, stock_runs = counts
    assert (failures, lent) == (0, 0)
    return SimpleNamespace(in_arena=in_arena, stock_runs=stock_runs, sums=sums, levels=levels)


def test_float16_weights_stay_in_flash_unless_a_stock_kernel_reads_them(seen):
    assert (seen.in_arena[2], seen.in_arena[5]) == (False, True)


def test_our_kernels_and_the_library_s_run_in_one_graph(seen):
    assert seen.sums.tolist() == [3 * 1 + 4 * 2 + 10, 3 * 0.5 - 4 + 20]


def test_a_table_is_filled_once_by_the_library_s_kernel(seen):
    assert (seen.stock_runs, seen.levels.tolist()) == (1, [90 - 3 * index for index in range(LEVELS)])


def test_the_archive_is_a_whole_arduino_library(tmp_path):
    write_resolver(tmp_path, cases.build(cases.convolution, "float16", 0).content())
    zipfile.ZipFile(tmp_path / "resolver.zip").extractall(tmp_path / "libraries")
    (library,) = (tmp_path / "libraries").iterdir()
    assert f"name={library.name}\n" in (library / "library.properties").read_text()
    for source in (path for path in library.rglob("*") if path.is_file()):
        assert source.read_bytes() == (tmp_path / "resolver" / source.relative_to(library)).read_bytes()
        for name in re.findall(r'#include "(?!tensorflow/)(.+)"', source.read_text()):
            assert (source.parent / name).is_file(), (source, name)
    assert "resolver.AddDequantize();" in (library / "examples" / "TimeTheModel" / "model.h").read_text()


def test_the_assembly_is_built_when_no_float_abi_is_named_as_in_the_arduino_core(shipped, tmp_path):
    for source in shipped.rglob("*.S"):
        flags = [flag for flag in TARGET_FLAGS["clang"] if not flag.startswith("-Wl")]
        toy.run_compiler(*flags, "-U__ARM_FP", "-c", source, "-o", tmp_path / "part.o")
        assert re.search(rb"sm_\w+_m4\0", (tmp_path / "part.o").read_bytes()), source
