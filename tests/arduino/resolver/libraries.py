"""Stand-ins for the TFLite Micro libraries that users have, and programs built over them."""

from pathlib import Path

from device_bench.boards.virtual.build import CORE_FLAGS, TARGET_FLAGS
from device_bench.boards.virtual.machine import Machine
from exporters.backends.firmware.sketch import firmware_root
from tests.arduino.src.ports import toy

HERE = Path(__file__).parent
TOP_HEADERS = {"pinned": "Chirale_TensorFlowLite.h", "google": "TensorFlowLite.h", "upstream": None}
LIBRARIES = list(TOP_HEADERS)
STAND_IN_FLAGS = [f"-I{path}" for path in (HERE, toy.HERE / "stand_ins", toy.HERE / "stand_ins" / "freestanding")]


def install(folder, shipped, library):
    """Write one library's headers, and return the flags that build against it."""
    toy.forward_headers(folder, list(shipped.rglob("*.h")), "kernel_stand_in.h")
    (folder / TOP_HEADERS["pinned"]).unlink()
    if library == "upstream":
        return [f"-I{folder}", "-DUPSTREAM", "-DUSE_TFLM_COMPRESSION"]
    (folder / TOP_HEADERS[library]).write_text(f"#define INCLUDED_{library.upper()}\n")
    return [f"-I{folder}"]


def run_on_board(folder, shipped, program, library, sent_bytes, sources=()):
    """Build a C++ file of this folder for the virtual board, and return what it sends."""
    port = firmware_root() / "virtual"
    flags = [*TARGET_FLAGS["clang"], *CORE_FLAGS, f"-I{firmware_root() / 'src'}"]
    compiling = [flag for flag in flags if not flag.startswith(("-std", "-Wl"))]
    includes = [*install(folder, shipped, library), f"-I{shipped}", *STAND_IN_FLAGS]
    toy.run_compiler(*compiling, *toy.CPP_FLAGS, *includes, "-c", HERE / program, "-o", folder / "program.o")
    files = [folder / "program.o", *sources, port / "startup.c", port / "port.c"]
    toy.run_compiler(*flags, "-T", port / "link.ld", *files, "-o", folder / "program.elf")
    machine = Machine(folder / "program.elf")
    machine.run(1.0, until_sent=sent_bytes)
    return bytes(machine.sent)
