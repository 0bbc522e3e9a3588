"""The resolver's C++ on the virtual board, over a stand-in for each library; and the form in which it ships."""

import re
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest

from device_bench.boards.virtual.build import TARGET_FLAGS
from exporters.backends.firmware.resolver import write_resolver
from tests.arduino.resolver import cases
from tests.arduino.resolver.libraries import LIBRARIES, run_on_board
from tests.arduino.src.ports import toy

TENSORS, LEVELS = 9, 64


@pytest.fixture(scope="module", params=LIBRARIES)
def seen(request, shipped, tmp_path_factory):
    folder = tmp_path_factory.mktemp("adapter")
    counts = [TENSORS, 4, 2, LEVELS, 2]
    sent = run_on_board(folder, shipped, "adapter.cpp", request.param, 4 * sum(counts), shipped.rglob("*.[cS]"))
    in_arena, counters, sums, levels, last = np.split(np.frombuffer(sent, "<f4"), np.cumsum(counts[:-1]))
    failures, lent, stock_runs, stock_resets = counters
    assert (failures, lent) == (0, 0)
    return SimpleNamespace(
        library=request.param,
        in_arena=in_arena,
        stock_runs=stock_runs,
        stock_resets=stock_resets,
        sums=sums,
        levels=levels,
        left_compressed_weights=last[0],
        refused_full_arena=last[1],
    )


def test_float16_weights_stay_in_flash_unless_a_stock_kernel_reads_them(seen):
    assert (seen.in_arena[2], seen.in_arena[5]) == (False, True)


def test_our_kernels_and_the_library_s_run_in_one_graph(seen):
    assert seen.sums.tolist() == [3 * 1 + 4 * 2 + 10, 3 * 0.5 - 4 + 20]


def test_a_table_is_filled_once_by_the_library_s_kernel(seen):
    assert (seen.stock_runs, seen.levels.tolist()) == (1, [90 - 3 * index for index in range(LEVELS)])


def test_the_library_s_reset_is_never_handed_one_of_our_plans(seen):
    assert seen.stock_resets == 0


def test_weights_that_the_library_has_compressed_are_left_to_it(seen):
    assert seen.left_compressed_weights == (seen.library == "upstream")


def test_a_plan_that_does_not_fit_is_an_error(seen):
    assert seen.refused_full_arena


def test_the_archive_is_a_whole_arduino_library(tmp_path):
    write_resolver(tmp_path, cases.build(cases.convolution, "float16", 0).content())
    zipfile.ZipFile(tmp_path / "resolver.zip").extractall(tmp_path / "libraries")
    (library,) = (tmp_path / "libraries").iterdir()
    assert f"name={library.name}\n" in (library / "library.properties").read_text()
    assert "depends=" not in (library / "library.properties").read_text()  # any TFLite Micro will do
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
