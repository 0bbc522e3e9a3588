"""One record for each board."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

from tinyml_smolk.errors import InputError

# A sketch that leaves less heap than this cannot start USB and I2C.
_HEAP_BYTES = 8192


class Memory(NamedTuple):
    ram_bytes: int
    flash_bytes: int


@dataclass(frozen=True)
class BoardModel:
    title: str
    fqbn: str
    clock_hz: int
    ram_bytes: int  # what a sketch and its core may take
    ram_budget: int  # what the Arduino core and USB leave for the model and our firmware
    flash_bytes: int  # what the bootloader leaves
    core_flash_bytes: int  # an allowance for an empty sketch
    reserved_ram_bytes: int = _HEAP_BYTES  # heap and stacks, which a build's size leaves out
    bluetooth: Memory | None = None  # an allowance for ArduinoBLE, if that supports the board
    usb_vendor: int | None = None  # None behind a USB-to-serial bridge, which many boards share
    usb_products: tuple[int, ...] = ()  # while a sketch runs
    bootloader_products: tuple[int, ...] = ()
    python_products: tuple[int, ...] = ()  # while MicroPython or OpenMV runs

    @property
    def flash_budget(self) -> int:
        return self.flash_bytes - self.core_flash_bytes

    @property
    def static_ram_limit(self) -> int:
        return self.ram_bytes - self.reserved_ram_bytes


# Exports are fitted to this board, sketch.yaml pins its core, and the virtual board imitates it.
NANO = BoardModel(
    title="Nano 33 BLE",
    fqbn="arduino:mbed_nano:nano33ble",
    clock_hz=64_000_000,
    ram_bytes=262_144,
    ram_budget=200_000,
    flash_bytes=983_040,
    core_flash_bytes=85_328,
    reserved_ram_bytes=512 + 1024 + _HEAP_BYTES,  # with the vector table and crash record, and a stack
    bluetooth=Memory(32_000, 260_000),
    usb_vendor=0x2341,
    usb_products=(0x805A,),
    bootloader_products=(0x005A,),
    python_products=(0x015A, 0x025A),
)
NANO_ZEPHYR = BoardModel(
    title="Nano 33 BLE on Zephyr",
    fqbn="arduino:zephyr_main:nano33ble:link_mode=static",  # or the code is copied to RAM too
    clock_hz=64_000_000,
    ram_bytes=131_072,
    ram_budget=120_000,
    flash_bytes=557_056,
    core_flash_bytes=20_000,
    reserved_ram_bytes=0,  # the loader has the heap and the stacks
    bluetooth=Memory(6_000, 60_000),
    usb_vendor=0x2341,
    usb_products=(0x035A,),
    bootloader_products=(0x005A,),
)
_XIAO = BoardModel(
    title="XIAO nRF52840",
    fqbn="Seeeduino:nrf52:xiaonRF52840",
    clock_hz=64_000_000,
    ram_bytes=237_568,
    ram_budget=210_000,
    flash_bytes=811_008,
    core_flash_bytes=50_000,
    reserved_ram_bytes=2 * _HEAP_BYTES,  # the tasks' stacks come from the heap
    usb_vendor=0x2886,
    usb_products=(0x8044,),
    bootloader_products=(0x0044,),
)
_UNO_R4 = BoardModel(
    title="UNO R4 Minima",
    fqbn="arduino:renesas_uno:minima",
    clock_hz=48_000_000,
    ram_bytes=32_768,
    ram_budget=20_000,
    flash_bytes=262_144,
    core_flash_bytes=60_000,
    reserved_ram_bytes=256 + 1024 + _HEAP_BYTES,
    usb_vendor=0x2341,
    usb_products=(0x0069,),
)
NANOS = (NANO, NANO_ZEPHYR)
BOARDS = (
    *NANOS,
    _XIAO,
    replace(
        _XIAO,
        title="XIAO nRF52840 Sense",
        fqbn="Seeeduino:nrf52:xiaonRF52840Sense",
        usb_products=(0x8045,),
        bootloader_products=(0x0045,),
    ),
    BoardModel(
        title="Feather M4 Express",
        fqbn="adafruit:samd:adafruit_feather_m4",
        clock_hz=120_000_000,
        ram_bytes=196_608,
        ram_budget=180_000,
        flash_bytes=507_904,
        core_flash_bytes=20_000,
        usb_vendor=0x239A,
        usb_products=(0x8022,),
        bootloader_products=(0x0022,),
        python_products=(0x8026,),
    ),
    _UNO_R4,
    replace(
        _UNO_R4,
        title="UNO R4 WiFi",
        fqbn="arduino:renesas_uno:unor4wifi",
        bluetooth=Memory(6_000, 70_000),
        usb_products=(0x1002, 0x006D),
    ),
    BoardModel(
        title="Pico 2",
        fqbn="rp2040:rp2040:rpipico2",
        clock_hz=150_000_000,
        ram_bytes=524_288,
        ram_budget=490_000,
        flash_bytes=4_186_112,
        core_flash_bytes=70_000,
        usb_vendor=0x2E8A,
        usb_products=(0x000F,),
    ),
    BoardModel(
        title="ESP32",
        fqbn="esp32:esp32:esp32",
        clock_hz=240_000_000,
        ram_bytes=327_680,
        ram_budget=100_000,  # static data must lie in one segment of about 124 KB
        flash_bytes=1_310_720,
        core_flash_bytes=320_000,
        bluetooth=Memory(20_000, 750_000),
    ),
)


def board_named(fqbn: str) -> BoardModel | None:
    """Returns the record of a fully qualified board name, with its options, or None for a board without one."""
    if not re.fullmatch(r"\w[\w.-]*(:[\w.-]+){2}(:[\w.=,-]+)?", fqbn):
        raise InputError(
            f"{fqbn!r} is not a fully qualified board name.",
            f"Give one such as {_XIAO.fqbn}; `arduino-cli board listall` prints them.",
        )
    name, options = fqbn.split(":")[:3], fqbn.split(":")[3:]
    board = next((board for board in BOARDS if board.fqbn.split(":")[:3] == name), None)
    return replace(board, fqbn=fqbn) if board and options else board
