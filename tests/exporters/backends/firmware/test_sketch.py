import re

import pytest

from exporters.backends.firmware.sketch import firmware_root
from exporters.backends.firmware.tflm_sources import TunedLayers, resolver_method, tflm_sources
from tests.arduino.src.ports.toy import toy_bundle


def test_a_sketch_needs_nothing_outside_its_folder(tmp_path):
    sketch = toy_bundle(tmp_path).sketch_path
    assert {path.name for path in sketch.iterdir()} == {"sketch.ino", "sketch.yaml", "options.h", "src"}
    for source in (path for path in sketch.rglob("*") if path.suffix in (".ino", ".c", ".cpp", ".h", ".S")):
        for name in re.findall(r'#include "(?!tensorflow/)(.+)"', source.read_text()):
            # The toy has no generated native files.
            assert (source.parent / name).is_file() or "native" in f"{source.parent.name}{name}", (source, name)


def test_the_arduino_tools_know_every_file_type_in_the_firmware():
    # They copy only these into the folder where they build.
    suffixes = {path.suffix for path in (firmware_root() / "src").rglob("*") if path.is_file()}
    assert suffixes <= {".c", ".cpp", ".h", ".hpp", ".S"}


def test_the_arrays_hold_both_models_and_each_operator_is_registered_once(tmp_path):
    tuned, stock = b"tuned", bytes(range(256)) + b"end"
    manifest = toy_bundle(tmp_path, arena_bytes=4096, operators=("CONV_2D", "PAD", "CONV_2D")).manifest
    sources = tflm_sources(manifest, tuned, TunedLayers("", 0, 2), stock)
    assert bytes(map(int, re.findall(r"(\d+),", sources["tflm_model.c"]))) == tuned + stock
    for line in ("EXPORTED_ARENA_BYTES 4096", "OPERATOR_COUNT 2", "OPERATORS(ADD) ADD(AddConv2D) ADD(AddPad)"):
        assert f"#define SM_TFLM_{line}\n" in sources["tflm_model.h"]


@pytest.mark.parametrize(
    ("operator", "method"),
    [
        ("DEPTHWISE_CONV_2D", "AddDepthwiseConv2D"),
        ("MAX_POOL_2D", "AddMaxPool2D"),
        ("PADV2", "AddPadV2"),
        ("RELU6", "AddRelu6"),
        ("RESIZE_NEAREST_NEIGHBOR", "AddResizeNearestNeighbor"),
    ],
)
def test_resolver_methods_are_spelled_as_in_the_library(operator, method):
    assert resolver_method(operator) == method
