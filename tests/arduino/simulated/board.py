"""Runs a bundle's sketch on this computer, through the port for Arduino's common API."""

import ctypes
import functools
import shutil
import tempfile
from pathlib import Path

import numpy as np

from exporters.backends.firmware.sketch import firmware_root
from tests.arduino.library.building import run, workspace

HERE = Path(__file__).parent
PORT_SOURCES = ("arduino_api.cpp", "common.cpp", "nano33ble.cpp", "bluetooth.cpp")
# The Zephyr core's own macros, which name the Nano but bring no mbed.h.
CORE_MACROS = ("-DARDUINO_ARDUINO_NANO33BLE", "-DARDUINO_ARCH_ZEPHYR")
FOREVER = 2**62


@functools.cache
def build(sketch, macros):
    folder = Path(tempfile.mkdtemp(dir=workspace().name))
    shutil.copytree(sketch, folder / "sketch")
    source = folder / "sketch" / "src"
    shutil.copytree(firmware_root() / "src" / "ports", source / "ports", dirs_exist_ok=True)  # a toy has none
    flags = ("-Wall", "-Wextra", "-Werror", "-fPIC", "-fvisibility=hidden", "-DSM_ENGINE_TFLM=0", *CORE_MACROS, *macros)
    run("cc", "-std=gnu11", *flags, "-c", *source.rglob("*.c"), cwd=folder)
    cpp = (HERE / "board.cpp", *(source / "ports" / name for name in PORT_SOURCES))
    includes = (f"-I{HERE}", f"-I{source.parent}")
    run("c++", "-std=gnu++17", *flags, *includes, "-shared", *cpp, *folder.glob("*.o"), "-o", folder / "board.so")
    return folder / "board.so"


class SimulatedBoard:
    """Offers what `VirtualSerial` needs of a machine. Its sensor sees `counts`, at 100 Hz."""

    def __init__(self, bundle, counts, folder, monkeypatch, macros=(), **settings):
        np.savetxt(folder / "scene", counts, "%d")
        for name, value in {"scene": folder / "scene", **settings}.items():
            monkeypatch.setenv(name.upper(), str(value))
        # A copy has variables of its own.
        self._sketch = ctypes.CDLL(str(shutil.copy(build(bundle.sketch_path, macros), folder)))
        self._sketch.stall.restype = ctypes.c_uint64
        self._sketch.sent.restype = ctypes.c_void_p
        self._sketch.radio_log.restype = ctypes.c_char_p
        self.received, self.sent = bytearray(), bytearray()
        self._sketch.start()

    @property
    def seconds(self):
        return self.stall(0)

    @property
    def samples_dropped(self):
        return self._sketch.samples_dropped()

    @property
    def radio_log(self):
        return [line.split() for line in self._sketch.radio_log().decode().splitlines()]

    def stall(self, seconds):
        return self._sketch.stall(ctypes.c_uint64(round(1e6 * seconds))) / 1e6

    def run(self, seconds, until_sent=FOREVER):
        self._sketch.receive(bytes(self.received), ctypes.c_size_t(len(self.received)))
        self.received.clear()
        wanted = max(0, until_sent - len(self.sent))
        count = self._sketch.run(ctypes.c_uint64(round(1e6 * seconds)), ctypes.c_size_t(wanted))
        self.sent += ctypes.string_at(self._sketch.sent(), count)
