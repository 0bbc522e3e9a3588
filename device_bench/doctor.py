"""Checks the tools, ports and permissions that the commands need, with a cure for each fault."""

import importlib.metadata
import platform
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import serial
from serial.tools import list_ports

from device_bench.board import VIRTUAL, parse_identity
from device_bench.boards.nano import ports
from device_bench.boards.nano.arduino_cli import ArduinoCli, NotInstalledError
from device_bench.link import Link, LinkLostError
from device_bench.protocol import Kind
from device_bench.sensor_check import check_sensor
from tinyml_smolk.errors import BoardError, first_line

__all__ = ["Finding", "doctor"]

PACKAGES = ("torch", "onnx", "onnxruntime", "tensorflow", "pyserial", "ziglang", "unicorn")
REINSTALL_CURE = "Run `pip install --force-reinstall {}`."


@dataclass(frozen=True)
class Finding:
    """`absent` is something that only some commands need; `failed` is there but broken, or needed by most."""

    subject: str
    status: Literal["ok", "absent", "failed"]
    detail: str
    cure: str = ""


def doctor(port: str | None = None, *, arduino_cli: str | Path | None = None) -> list[Finding]:
    """Check everything, whatever fails. Nothing is installed, uploaded or reset."""
    return [
        Finding("Python", "ok", f"{platform.python_version()} on {platform.system()} {platform.machine()}"),
        *map(_package, PACKAGES),
        _micro_interpreter(),
        _runs("virtual board's compiler", "ziglang", "-m", "ziglang", "version"),
        _runs("virtual board's emulator", "unicorn", "-c", _EMULATE_ONE_INSTRUCTION),
        _gcc(),
        _arduino_cli(arduino_cli),
        *(() if port == VIRTUAL else _boards(port)),
    ]


# Run apart from this process: where the system forbids generated code, the emulator dies by a signal.
_EMULATE_ONE_INSTRUCTION = (
    "import unicorn as u; cpu = u.Uc(u.UC_ARCH_ARM, u.UC_MODE_THUMB); cpu.mem_map(0, 4096); cpu.emu_start(1, 2)"
)


def _package(name: str) -> Finding:
    try:
        return Finding(name, "ok", importlib.metadata.version(name))
    except importlib.metadata.PackageNotFoundError:
        return Finding(name, "failed", "It is not installed.", f"Run `pip install {name}`.")


def _micro_interpreter() -> Finding:
    found = _package("tflite-micro")
    if found.status == "ok" or (sys.platform, platform.machine()) == ("linux", "x86_64"):
        return found
    return Finding(
        found.subject,
        "absent",
        "It exists only for x86-64 Linux. Checks run in the NumPy reference, which gives the same int8 bytes.",
    )


def _runs(subject: str, package: str, *arguments: str) -> Finding:
    try:
        done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired) as error:
        reason = first_line(error)
    else:
        if done.returncode == 0:
            return Finding(subject, "ok", "It runs.")
        reason = (done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1]
    return Finding(subject, "failed", f"It does not run ({reason}).", REINSTALL_CURE.format(package))


def _gcc() -> Finding:
    name = "arm-none-eabi-gcc"
    if path := shutil.which(name):
        return Finding(name, "ok", path)
    return Finding(name, "absent", "Only `--compiler gcc` needs it.", "Install the package gcc-arm-none-eabi.")


def _arduino_cli(path: str | Path | None) -> Finding:
    try:
        tool = ArduinoCli(path)
    except NotInstalledError as error:
        return Finding("arduino-cli", "absent", "Only `smolk flash` needs it.", error.cure)
    except BoardError as error:
        return Finding("arduino-cli", "failed", error.cause, error.cure)
    return Finding("arduino-cli", "ok", f"{tool.version} at {tool.path}")


def _boards(port: str | None) -> Iterator[Finding]:
    names = [port] if port else [nano.port for nano in ports.attached_nanos()]
    if not names:
        others = ", ".join(found.device for found in sorted(list_ports.comports()) if found.vid is not None)
        detail = "No Nano 33 BLE is attached, so `bench` and `stream` use the virtual board."
        yield Finding(
            "board", "absent", detail + (f" Other USB ports: {others}." if others else ""), ports.NO_BOARD_CURE
        )
    for name in names:
        yield from _board(name)


def _board(name: str) -> Iterator[Finding]:
    try:
        link = ports.open_port(name)
    except BoardError as error:
        yield Finding(f"port {name}", "failed", error.cause, error.cure)
        return
    with link:
        yield Finding(f"port {name}", "ok", "It opens.")
        yield from _firmware(name, link)


def _firmware(name: str, port: serial.SerialBase) -> Iterator[Finding]:
    subject, link = f"firmware on {name}", Link(port)
    try:
        identity = parse_identity(link.request(Kind.HELLO))
        sensor = check_sensor(link, identity.sensor)
    except LinkLostError:
        yield Finding(subject, "absent", "The board does not answer as this firmware would.", "Run `smolk flash`.")
        return
    except BoardError as error:
        yield Finding(subject, "failed", error.cause, error.cure)
        return
    running = f"{identity.model_name} ({identity.model_hash}) on the {identity.engine} engine."
    yield Finding(subject, "failed" if identity.fault else "ok", running, identity.fault)
    if sensor.state == "missing":
        yield Finding(f"sensor on {name}", "absent", sensor.absence, sensor.cure)
    elif sensor.state == "ready":
        yield Finding(
            f"sensor on {name}", "ok", f"{identity.sensor} ({sensor.chip})" if sensor.chip else identity.sensor
        )
