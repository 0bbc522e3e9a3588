"""Puts a bundle's sketch on a Nano, and proves that it runs there."""

import time
import warnings
from pathlib import Path
from typing import get_args

import serial

from device_bench.board import VIRTUAL, connect
from device_bench.boards.nano import ports
from device_bench.boards.nano.arduino_cli import ArduinoCli, Build
from device_bench.results import FlashResult
from exporters.backends.firmware.sensing import library_of, require_sensor_suits
from exporters.bundle import Bundle, Engine, Kernels, Manifest, load_bundle
from tinyml_smolk.errors import BoardError, CheckError, InputError, SmolkWarning
from tinyml_smolk.hardware.boards import NANO, BoardModel
from tinyml_smolk.hardware.sensors import FLASH_CHOICES, MAX30102
from tinyml_smolk.progress import note, stderr

__all__ = ["flash"]

RETURN_TIMEOUT_S = 20.0
POLL_S = 0.1

NO_SENSOR = f"No {MAX30102.title} answers; `smolk bench` works without one."
NO_SENSOR_CURE = f"For `smolk stream`, wire {MAX30102.wiring}."


def flash(
    bundle: str | Path | Bundle,
    port: str | None = None,
    *,
    engine: Engine = "tflm",
    kernels: Kernels = "tuned",
    sensor: str | None = None,
    arduino_cli: str | Path | None = None,
) -> FlashResult:
    """Build, upload and shake hands. Returns the board's port, which may have changed, and what it runs."""
    bundle = load_bundle(bundle)
    sensor = sensor or library_of(bundle.manifest).sensor
    macros = sketch_macros(engine, sensor, kernels)
    require_sensor_suits(bundle.manifest, FLASH_CHOICES[sensor])
    if (engine, kernels) == ("tflm", "tuned") and bundle.manifest.stock is None:
        note("This bundle has only the library's own kernels for tflm. Export it again for the faster, tuned ones.")
        kernels = "stock"
    require_fit(bundle.manifest, engine, kernels)
    target = ports.Tracker(_choose_port(port))
    ports.open_any_port(target.port).close()  # a forbidden or busy port should not cost a build
    tool, profile = ArduinoCli(arduino_cli), target.model.profile_prefix + engine

    note(f"Building the {engine} engine. The first build downloads the Arduino core, and takes some minutes.")
    with stderr.status("Building"):
        build = tool.compile(bundle.sketch_path, profile, macros)
    _require_heap(build, target.model)
    target.follow()
    note(f"Uploading to {target.port}.")
    with stderr.status("Uploading"):
        target.port = tool.upload(bundle.sketch_path, profile, build, target.port)
        link = _await_return(target)
    with link, connect(bundle, link) as board:
        running, sensor_state = board.identity, board.sensor_state()
    if (running.engine, running.kernels) != (engine, kernels):
        raise BoardError(
            f"The board on {target.port} still runs the {running.engine} engine with {running.kernels} kernels, "
            f"not {engine} with {kernels} ones.",
            "Press its reset button twice and run `smolk flash` again.",
        )
    if sensor_state == "missing":
        warnings.warn(f"{NO_SENSOR} {NO_SENSOR_CURE}", SmolkWarning, stacklevel=2)
    return {
        "port": target.port,
        "board": running.board,
        "model": running.model_name,
        "model_hash": running.model_hash,
        "engine": engine,
        "kernels": kernels,
        "sensor": sensor,
        "sensor_state": sensor_state,
        "flash_bytes": build.flash_bytes,
        "static_ram_bytes": build.static_ram_bytes,
        "arena_bytes": running.arena_bytes,
        "instruction_cache": running.instruction_cache,
    }


def sketch_macros(engine: Engine, sensor: str, kernels: Kernels = "tuned") -> dict[str, int]:
    """The options of the sketch's options.h."""
    for what, choice, choices in (
        ("engine", engine, get_args(Engine)),
        ("sensor", sensor, tuple(FLASH_CHOICES)),
        ("set of kernels", kernels, get_args(Kernels)),
    ):
        if choice not in choices:
            raise InputError(f"There is no {what} {choice!r}.", f"Use one of {', '.join(choices)}.")
    if (engine, kernels) == ("native", "stock"):
        raise InputError("Only the tflm engine has stock kernels.", "Leave out --kernels or --engine.")
    chosen = FLASH_CHOICES[sensor].flash_choices[sensor]
    macros = sorted({macro for choice, record in FLASH_CHOICES.items() for macro in record.flash_choices[choice]})
    options = {macro: int(macro in chosen) for macro in macros}
    return {"SM_ENGINE_TFLM": int(engine == "tflm"), **options, "SM_TFLM_TUNED": int(kernels == "tuned")}


def require_fit(manifest: Manifest, engine: Engine, kernels: Kernels = "tuned") -> None:
    needs = manifest.footprint(engine, kernels)
    if needs.fits:
        return
    if kernels == "stock" and (lacks := manifest.details.get("library_lacks")):
        raise CheckError(
            f"The stock kernels cannot run {manifest.name}: the library lacks {', '.join(lacks)}.",
            _what_would_fit(manifest),
        )
    raise CheckError(
        f"{manifest.name} does not fit the Nano with the {engine} engine: it needs {needs.ram_bytes:,} B of RAM "
        f"and {needs.flash_bytes:,} B of flash, and there are {NANO.ram_budget:,} B and {NANO.flash_bytes:,} B.",
        _what_would_fit(manifest),
    )


def _what_would_fit(manifest: Manifest) -> str:
    for name, needs in manifest.engines.items():
        if needs.fits:
            option = "--engine tflm --kernels tuned" if name == "tflm" and manifest.stock else f"--engine {name}"
            return f"Use {option}, which needs {needs.ram_bytes:,} B of RAM."
    if manifest.precision != "int8":
        return "No engine fits. Export it with --precision int8."
    if not manifest.details.get("fast"):
        return "No engine fits. Export it with --fast, or use a smaller model."
    return "No engine fits. Use a smaller model or a shorter window."


def _choose_port(port: str | None) -> str:
    if port is not None and (port == VIRTUAL or "://" in port):
        raise InputError(
            f"Only a board on this computer's USB can be flashed, not {port}.",
            "`smolk bench` and `smolk stream` build the virtual board's firmware themselves.",
        )
    port = port or ports.find_nano()
    if port is None:
        raise BoardError("No Nano 33 BLE is attached.", ports.NO_BOARD_CURE)
    return port


def _require_heap(build: Build, board: BoardModel) -> None:
    # arduino-cli accepts a sketch that leaves no heap; that one would never bring up its USB port.
    if build.static_ram_bytes > board.static_ram_limit:
        raise CheckError(
            f"The sketch takes {build.static_ram_bytes:,} B of RAM, and the {board.title} starts with "
            f"{board.static_ram_limit:,} B at most. Nothing was uploaded.",
            "Use --engine native, or export with a lower --ram-kb.",
        )


def _await_return(target: ports.Tracker) -> serial.Serial:
    """After a reset the port vanishes, comes back under any name, and is forbidden or busy for a moment."""
    deadline = time.monotonic() + RETURN_TIMEOUT_S
    while True:
        try:
            if target.follow():
                return ports.open_port(target.port)
            raise BoardError(
                "The upload finished, but the board's port did not come back.",
                "Press its reset button once. If there is still no port, the sketch has crashed: press it twice "
                "and flash with --engine native.",
            )
        except BoardError:
            if time.monotonic() > deadline:
                raise
        time.sleep(POLL_S)
