"""One record for each board."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BoardModel:
    title: str
    fqbn: str
    port_source: str  # its file in arduino/src/ports/
    profile_prefix: str  # its profiles in sketch.yaml are this, then the engine
    usb_vendor: int
    usb_product: int  # while a sketch runs
    bootloader_products: tuple[int, ...]
    python_products: tuple[int, ...]  # while MicroPython or OpenMV runs
    clock_hz: int
    ram_bytes: int
    ram_budget: int  # what the Arduino core and USB leave for the model and our firmware
    static_ram_limit: int  # past this, a sketch has too little heap to start USB and I2C
    flash_bytes: int  # what the bootloader leaves
    core_flash_bytes: int  # an empty sketch

    @property
    def flash_budget(self) -> int:
        return self.flash_bytes - self.core_flash_bytes


NANO = BoardModel(
    title="Nano 33 BLE",
    fqbn="arduino:mbed_nano:nano33ble",
    port_source="nano33ble.cpp",
    profile_prefix="",
    usb_vendor=0x2341,
    usb_product=0x805A,
    bootloader_products=(0x005A,),
    python_products=(0x015A, 0x025A),
    clock_hz=64_000_000,
    ram_bytes=262_144,
    ram_budget=200_000,
    static_ram_limit=262_144 - 512 - 1024 - 8192,  # less the vector table and crash record, a stack, and the heap
    flash_bytes=983_040,
    core_flash_bytes=85_328,
)
# Exports are fitted to the first, and the virtual board imitates it.
BOARDS = (NANO,)
