"""Puts a bundle's sketch on a board, and proves that it runs there."""

import json
import time
import warnings
from pathlib import Path
from typing import get_args

import serial

from device_bench.board import VIRTUAL, connect
from device_bench.boards.nano import ports
from device_bench.boards.nano.arduino_cli import ArduinoCli
from device_bench.boards.nano.staging import staged_sketch
from device_bench.fit import require_fit, require_heap
from device_bench.results import FlashResult
from device_bench.sensor_check import check_sensor
from exporters.backends.firmware.pulse_constants import finds_beats
from exporters.backends.firmware.sensing import library_of, require_sensor_suits, require_streaming
from exporters.bundle import Bundle, Engine, Kernels, load_bundle
from tinyml_smolk.errors import BoardError, InputError, SmolkWarning
from tinyml_smolk.hardware.boards import BOARDS, NANO, BoardModel, board_named
from tinyml_smolk.hardware.sensors import FLASH_CHOICES
from tinyml_smolk.progress import note, stderr

__all__ = ["flash"]

RETURN_TIMEOUT_S = 20.0
POLL_S = 0.1


def flash(
    bundle: str | Path | Bundle,
    port: str | None = None,
    *,
    engine: Engine | None = None,
    kernels: Kernels = "tuned",
    sensor: str | None = None,
    arduino_cli: str | Path | None = None,
    fqbn: str | None = None,
    ble: bool = False,
) -> FlashResult:
    """Build, upload and shake hands. Returns the board's port, which may have changed, and what it runs.

    The engine is tflm on the Nano's Mbed OS core, and native on any other. `ble` adds the Heart Rate Service.
    """
    bundle = load_bundle(bundle)
    fqbn, model = _choose_board(fqbn, port)
    is_pinned = fqbn == NANO.fqbn
    engine = engine or ("tflm" if is_pinned or kernels == "stock" else "native")
    sensor = sensor or library_of(bundle.manifest).sensor
    macros = sketch_macros(engine, sensor, kernels)
    require_sensor_suits(bundle.manifest, FLASH_CHOICES[sensor])
    if (engine, kernels) == ("tflm", "tuned") and bundle.manifest.stock is None:
        note("This bundle has only the library's own kernels for tflm. Export it again for the faster, tuned ones.")
        kernels = "stock"
    if not is_pinned:
        _require_source(bundle, "ports/common.cpp", "builds only on the Nano's Mbed OS core")
    if ble:
        _require_bluetooth(bundle, model)
        macros["SM_BLE"] = 1
    if model:
        require_fit(bundle.manifest, model, engine, kernels, ble)
    else:
        note(f"The memory of {fqbn} is not known, so only its linker checks the fit.")
    target = ports.Tracker(_choose_port(port, fqbn, model))
    ports.open_any_port(target.port).close()  # a forbidden or busy port should not cost a build
    tool = ArduinoCli(arduino_cli)

    with stderr.status("Building"):
        if is_pinned:
            note(f"Building the {engine} engine. The first build downloads the Arduino core, and takes some minutes.")
            sketch = bundle.sketch_path
            build = tool.compile(sketch, engine, macros)
        else:
            note(f"Building the {engine} engine for {fqbn}, with the core that is installed.")
            name = json.dumps(model.title if model else fqbn.split(":")[2])
            sketch = staged_sketch(bundle.sketch_path, {**macros, "SM_BOARD_NAME": name})
            build = tool.compile_for(sketch, fqbn)
    if model:
        require_heap(build, model, ble)
    target.follow()
    note(f"Uploading to {target.port}.")
    with stderr.status("Uploading"):
        target.port = tool.upload(sketch, build, target.port)
        link = _await_return(target)
    with link, connect(bundle, link) as board:
        running = board.identity
        sensors = check_sensor(board.link, running.sensor)
    if (running.engine, running.kernels) != (engine, kernels):
        raise BoardError(
            f"The board on {target.port} still runs the {running.engine} engine with {running.kernels} kernels, "
            f"not {engine} with {kernels} ones.",
            "Press its reset button twice and run `smolk flash` again.",
        )
    if ble and running.bluetooth != "on":
        raise BoardError(
            f"The model runs on {target.port}, but Bluetooth did not start.",
            "Unplug the board and plug it in again. If that fails, try one of ArduinoBLE's own examples on it.",
        )
    if sensors.state == "missing":
        warnings.warn(f"{sensors.absence} {sensors.cure}", SmolkWarning, stacklevel=2)
    return {
        "port": target.port,
        "board": running.board,
        "board_lacks": list(running.lacks),
        "model": running.model_name,
        "model_hash": running.model_hash,
        "engine": engine,
        "kernels": kernels,
        "sensor": sensor,
        "sensor_state": sensors.state,
        "flash_bytes": build.flash_bytes,
        "static_ram_bytes": build.static_ram_bytes,
        "arena_bytes": running.arena_bytes,
        "instruction_cache": running.instruction_cache,
        "fqbn": fqbn,
        "ble": ble,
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


def _choose_board(fqbn: str | None, port: str | None) -> tuple[str, BoardModel | None]:
    """Returns the board that was named, or else the one on the port or the attached Nano, with its record."""
    if fqbn is not None:
        model = board_named(fqbn)
        return model.fqbn if model else fqbn, model
    attached = ports.board_at(port or ports.find_nano() or "")
    model = attached.model if attached else NANO
    return model.fqbn, model


def _choose_port(port: str | None, fqbn: str, model: BoardModel | None) -> str:
    if port is not None and (port == VIRTUAL or "://" in port):
        raise InputError(
            f"Only a board on this computer's USB can be flashed, not {port}.",
            "`smolk bench` and `smolk stream` build the virtual board's firmware themselves.",
        )
    if port:
        return port
    if model is None or model.usb_vendor is None:
        raise InputError(f"The USB ids of {fqbn} are not known.", "Give its --port.")
    # A Nano may be on its way from one core to the other.
    same_board = [other for other in BOARDS if other.fqbn.split(":")[2] == fqbn.split(":")[2]]
    port = ports.only_port(ports.attached_boards(same_board), "such boards")
    if port is None:
        raise BoardError(f"No {model.title} is attached.", ports.NO_BOARD_CURE)
    return port


def _require_source(bundle: Bundle, source: str, lack: str) -> None:
    if not (bundle.sketch_path / "src" / source).is_file():
        raise InputError(f"This bundle's sketch is from an earlier release, and {lack}.", "Export it again.")


def _require_bluetooth(bundle: Bundle, model: BoardModel | None) -> None:
    spec = bundle.manifest.spec
    if not (finds_beats(spec) or spec.kind.tracks_rate):
        raise InputError(
            f"{bundle.manifest.name} gives no heart rate, which is all that Bluetooth sends.",
            "Leave out --ble, or use a model such as ppg-live or ppg-motion.",
        )
    require_streaming(bundle.manifest)
    _require_source(bundle, "ports/bluetooth.cpp", "has no Bluetooth")
    if model and model.bluetooth is None:
        raise InputError(f"ArduinoBLE does not support the {model.title}.", "Leave out --ble.")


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
