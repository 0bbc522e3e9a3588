"""Decides whether a bundle fits a board, before its sketch is built and after."""

from device_bench.boards.nano.arduino_cli import Build
from exporters.bundle import Engine, Footprint, Kernels, Manifest
from tinyml_smolk.errors import CheckError
from tinyml_smolk.hardware.boards import NANO, BoardModel, Memory

# The stack of ArduinoBLE's thread, and its attributes. A build's size leaves these out.
BLUETOOTH_HEAP_BYTES = 6_000


def require_fit(manifest: Manifest, board: BoardModel, engine: Engine, kernels: Kernels, ble: bool) -> None:
    """Raises a CheckError that says what would fit, unless this choice does."""
    if kernels == "stock" and (lacks := manifest.details.get("library_lacks")):
        raise CheckError(
            f"The stock kernels cannot run {manifest.name}: the library lacks {', '.join(lacks)}.",
            _what_would_fit(manifest, board, ble),
        )
    footprint = manifest.footprint(engine, kernels)
    if _fits(footprint, board, ble):
        return
    needs = _needs(footprint, board, ble)
    raise CheckError(
        f"{manifest.name} does not fit the {board.title} with the {engine} engine{' and Bluetooth' if ble else ''}: "
        f"it needs {needs.ram_bytes:,} B of RAM and {needs.flash_bytes:,} B of flash, and there are "
        f"{board.ram_budget:,} B and {board.flash_bytes:,} B.",
        "Leave out --ble." if _fits(footprint, board, ble=False) else _what_would_fit(manifest, board, ble),
    )


def require_heap(build: Build, board: BoardModel, ble: bool) -> None:
    """Refuses a sketch that leaves no heap. arduino-cli accepts one, but it would never bring up its USB port."""
    limit = board.static_ram_limit - (BLUETOOTH_HEAP_BYTES if ble else 0)
    if build.static_ram_bytes > limit:
        raise CheckError(
            f"The sketch takes {build.static_ram_bytes:,} B of RAM, and the {board.title} starts with "
            f"{limit:,} B at most. Nothing was uploaded.",
            "Use --engine native, or export with a lower --ram-kb.",
        )


def _needs(footprint: Footprint, board: BoardModel, ble: bool) -> Memory:
    """Moves a footprint from the Nano, whose core its flash includes, to `board`."""
    radio = board.bluetooth if ble and board.bluetooth else Memory(0, 0)
    flash_bytes = footprint.flash_bytes - NANO.core_flash_bytes + board.core_flash_bytes
    return Memory(footprint.ram_bytes + radio.ram_bytes, flash_bytes + radio.flash_bytes)


def _fits(footprint: Footprint, board: BoardModel, ble: bool) -> bool:
    needs = _needs(footprint, board, ble)
    return needs.ram_bytes <= board.ram_budget and needs.flash_bytes <= board.flash_bytes


def _what_would_fit(manifest: Manifest, board: BoardModel, ble: bool) -> str:
    for name, footprint in manifest.engines.items():
        if _fits(footprint, board, ble):
            option = "--engine tflm --kernels tuned" if name == "tflm" and manifest.stock else f"--engine {name}"
            return f"Use {option}, which needs {_needs(footprint, board, ble).ram_bytes:,} B of RAM."
    if manifest.precision != "int8":
        return "No engine fits. Export it with --precision int8."
    if not manifest.details.get("fast"):
        return "No engine fits. Export it with --fast, or use a smaller model."
    return "No engine fits. Use a smaller model, a shorter window or a lower --ram-kb."
