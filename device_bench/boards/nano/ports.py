"""Finds a board among the serial ports and opens it, with the cause and the cure when that fails."""

import errno
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import serial
from serial.tools import list_ports

from tinyml_smolk.errors import BoardError, first_line
from tinyml_smolk.hardware.boards import BOARDS, NANO, NANOS, BoardModel

# USB ignores the rate, except that 1200 baud sends the board to its bootloader.
BAUD = 115200
READ_TIMEOUT_S = 0.05
WRITE_TIMEOUT_S = 5.0

NO_BOARD_CURE = (
    "Attach it with a USB cable that carries data; if it still has no port, press its reset button twice "
    "and run `smolk flash`."
)


@dataclass(frozen=True)
class Attached:
    port: str
    bootloader: bool
    location: str | None = None  # the USB socket, which stays the same when the port's name changes
    model: BoardModel = NANO
    runs_python: bool = False

    def is_same_board(self, other: "Attached") -> bool:
        if self.location and other.location:
            return self.location == other.location
        return self.port == other.port


def attached_boards(models: Sequence[BoardModel] = BOARDS) -> list[Attached]:
    """Lists each port once. A bootloader that several records share is taken for the first."""
    boards = []
    for found in sorted(list_ports.comports()):
        for model in models:
            bootloader, runs_python = found.pid in model.bootloader_products, found.pid in model.python_products
            if found.vid == model.usb_vendor and (bootloader or runs_python or found.pid in model.usb_products):
                boards.append(Attached(found.device, bootloader, _socket(found.location), model, runs_python))
                break
    return boards


def attached_nanos() -> list[Attached]:
    """Lists the only boards that are used unasked. Any other may be at work on something else."""
    return attached_boards(NANOS)


def _socket(location: str | None) -> str | None:
    # After the colon comes the USB interface, which differs between the sketch and the bootloader.
    return location.partition(":")[0] if location else None


def find_nano() -> str | None:
    """Returns the port of the one attached Nano, or None if there is none."""
    return only_port(attached_nanos(), "Nanos")


def only_port(boards: Sequence[Attached], plural: str) -> str | None:
    ports = [board.port for board in boards]
    if len(ports) > 1:
        raise BoardError(f"{len(ports)} {plural} are attached: {', '.join(ports)}.", "Choose one with --port.")
    return ports[0] if ports else None


def board_at(name: str) -> Attached | None:
    """Returns the board behind a port's name or a link to it, such as those in /dev/serial/by-id."""
    device = os.path.realpath(name) if os.path.islink(name) else name  # noqa: PTH114 (takes any text)
    return next((board for board in attached_boards() if board.port.casefold() == device.casefold()), None)


class Tracker:
    """Follows one board while resets rename its port, and never takes another for it."""

    def __init__(self, port: str) -> None:
        self._first = board_at(port)
        self._others = [board for board in attached_boards() if board != self._first]
        self.port = self._first.port if self._first else port

    def follow(self) -> bool:
        """Update `port`. False while the board is away."""
        if self._first is None:
            return True  # without USB details, as in a container, the name is all there is
        for board in attached_boards():
            if not any(board.is_same_board(other) for other in self._others):
                self.port = board.port
                return True
        return False


def open_port(name: str) -> serial.Serial:
    """Open a port or a pyserial URL for this process alone. DTR goes high, or the board would stay silent."""
    board = board_at(name)
    if board and board.bootloader:
        raise BoardError(
            f"The {board.model.title} on {name} is in its bootloader.",
            "Press its reset button once, or run `smolk flash`.",
        )
    if board and board.runs_python:
        raise BoardError(
            f"The {board.model.title} on {name} runs MicroPython.",
            "Copy off any files that you need, press its reset button twice, and run `smolk flash`, which replaces it.",
        )
    return open_any_port(name)


def open_any_port(name: str) -> serial.Serial:
    """As `open_port`, but a bootloader will do."""
    try:
        return serial.serial_for_url(name, BAUD, timeout=READ_TIMEOUT_S, write_timeout=WRITE_TIMEOUT_S, exclusive=True)
    except (OSError, ValueError, KeyError) as error:  # KeyError: pyserial's own, on a URL's unknown option
        raise _explain(name, error) from error


def _explain(name: str, error: Exception) -> BoardError:
    # On Windows pyserial keeps only the text of the error, and a port in use is "access denied".
    code = getattr(error, "errno", None)
    if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO) or "FileNotFoundError" in str(error):
        others = ", ".join(nano.port for nano in attached_nanos())
        cure = f"There is a Nano on {others}: give that to --port." if others else NO_BOARD_CURE
        return BoardError(f"There is no port {name}.", cure)
    if code in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in str(error):
        return BoardError(
            f"Another program is using {name}.",
            "Close the Serial Monitor, the Serial Plotter or the other `smolk`; on Linux, ModemManager "
            "may hold a new port for some seconds.",
        )
    if code in (errno.EACCES, errno.EPERM):
        return BoardError(f"You have no permission to use {name}.", _permission_cure(name))
    return BoardError(
        f"{name} cannot be used as a serial port ({first_line(error)}).", "Run `smolk doctor` to see the ports."
    )


def _permission_cure(name: str) -> str:
    if sys.platform != "linux":
        return "Ask for read and write access to it."
    try:
        group = Path(name).group()
    except (OSError, KeyError):
        group = "root"
    # A port that udev has not yet handed over belongs to root, and nobody should join that group.
    return f"Run `sudo usermod -aG {'dialout' if group == 'root' else group} $USER`, then log out and in again."
