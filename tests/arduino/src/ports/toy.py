"""Bundles of the stand-in interpreter's toy model, built for the virtual board with the real core and engine."""

import re
import struct
import subprocess
from pathlib import Path

import numpy as np

from device_bench.boards.virtual.build import CORE_FLAGS, TARGET_FLAGS, WARNINGS, ZIG
from exporters.backends.firmware.sketch import firmware_root, write_sketch
from exporters.backends.firmware.tflm_sources import TunedLayers, tflm_sources
from exporters.bundle import Footprint, Manifest, Port, load_bundle
from tinyml_smolk.spec import SignalSpec

HERE = Path(__file__).parent
WINDOW = 64
CONSTANTS = np.linspace(-2, 2, WINDOW).astype(np.float16)
CPP_FLAGS = ("-std=gnu++14", "-fno-rtti", "-fno-exceptions", "-Wvla")
TENSOR_TYPES = {"float16": 10, "int8": 9}
CUSTOM_TYPE = 0
# The toy's two custom operators: output = (input + 1) * 2.
LAYERS = f"""
static void add(void *const *at) {{
  for (int i = 0; i < {WINDOW}; i++) ((float *)at[1])[i] = ((float *)at[0])[i] + 1;
}}
static void twice(void *const *at) {{
  for (int i = 0; i < {WINDOW}; i++) ((float *)at[2])[i] = ((float *)at[0])[i] * 2;
}}
void (*const sm_tflm_layers[])(void *const *) = {{add, twice}};
"""


def toy_bundle(folder, precision="float16", arena_bytes=2048, operators=("DEQUANTIZE", "ADD"), **changes):
    shape = (1, 1, WINDOW)
    footprint = Footprint(arena_bytes, 20_000, 50_000, True, operators)
    fields = {
        "name": "toy",
        "model_hash": "0123456789abcdef",
        "precision": precision,
        "spec": SignalSpec("segmentation", 64.0, WINDOW),
        "inputs": (
            Port("signal", shape, "int8", 0.25, -3) if precision == "int8" else Port("signal", shape, "float32"),
        ),
        "output": Port("mask", shape, "float32"),
        "operators": operators,
        "macs": WINDOW,
        "model_bytes": 0,
        "engines": {"tflm": footprint, "native": footprint},
        "checksums": {},
        "details": {},
        "stock": footprint,
    }
    manifest = Manifest(**fields | changes)
    model = struct.pack("<3I", 3, TENSOR_TYPES[precision], WINDOW) + CONSTANTS.tobytes()
    tuned = struct.pack("<3I", 3, CUSTOM_TYPE, WINDOW)
    write_sketch(folder / "sketch", manifest, tflm_sources(manifest, tuned, TunedLayers(LAYERS, 0, 3), model))
    (folder / "manifest.json").write_text(manifest.to_json())
    return load_bundle(folder)


def forward_headers(folder, sources, stand_in):
    """Answer each of the sources' library includes with one stand-in, and return the flags that find them."""
    pattern = r'#include [<"]((?:tensorflow/|Chirale|Arduino|Wire|mbed|rtx_os)[^>"]*)'
    for name in {name for source in sources for name in re.findall(pattern, source.read_text())}:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f'#include "{stand_in}"\n')
    return [f"-I{folder}", f"-I{HERE / 'stand_ins'}"]


def run_compiler(*arguments):
    done = subprocess.run([*ZIG, *WARNINGS, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def build_with_stand_in(folder, src, cpp, c_sources=(), macros=()):
    """An ELF file for the virtual board, from one C++ file that uses TFLite Micro and any C files."""
    port = firmware_root() / "virtual"
    includes = forward_headers(folder / "include", (src / "engines" / "tflm").iterdir(), "tflite_stand_in.h")
    flags = [*TARGET_FLAGS["clang"], *CORE_FLAGS, *macros, f"-I{src}"]
    compiling = [flag for flag in flags if not flag.startswith(("-std", "-Wl"))]
    libc = f"-I{HERE / 'stand_ins' / 'freestanding'}"
    run_compiler(*compiling, *CPP_FLAGS, *includes, libc, "-c", cpp, "-o", folder / "cpp.o")
    elf = folder / "firmware.elf"
    files = [folder / "cpp.o", *c_sources, port / "startup.c", port / "port.c"]
    run_compiler(*flags, "-T", port / "link.ld", *files, "-o", elf)
    return elf


def build_toy(bundle, kernels="tuned"):
    src = bundle.sketch_path / "src"
    c_sources = [
        *src.glob("core/*.c"),
        *src.glob("firmware/*.c"),
        *src.glob("model/*.c"),
        firmware_root() / "virtual" / "main.c",
    ]
    folder, macros = bundle.path / kernels, [f"-DSM_TFLM_TUNED={int(kernels == 'tuned')}"]
    return build_with_stand_in(folder, src, src / "engines" / "tflm" / "tflm_engine.cpp", c_sources, macros)
