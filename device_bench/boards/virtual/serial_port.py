"""The virtual board as a pyserial port."""

from typing import Any

import serial

from device_bench.boards.virtual.machine import Machine

READ_TIMEOUT_SECONDS = 0.05


class VirtualSerial(serial.SerialBase):
    """The board runs while the host waits to read, and time-outs are in the board's own time."""

    def __init__(self, machine: Machine, timeout: float = READ_TIMEOUT_SECONDS) -> None:
        self.machine = machine
        super().__init__("virtual", timeout=timeout)

    def clock(self) -> float:
        return self.machine.seconds

    def open(self) -> None:
        self.is_open = True

    def close(self) -> None:
        self.is_open = False

    def _reconfigure_port(self) -> None:
        """USB serial has no line settings."""

    @property
    def in_waiting(self) -> int:
        return len(self.machine.sent)

    def read(self, size: int = 1) -> bytes:
        self._require_open()
        self.machine.run(self.timeout or 0, until_sent=size)
        taken = bytes(self.machine.sent[:size])
        del self.machine.sent[:size]
        return taken

    def write(self, data: Any) -> int:
        self._require_open()
        self.machine.received += data
        return len(data)

    def reset_input_buffer(self) -> None:
        self.machine.sent.clear()

    def _require_open(self) -> None:
        if not self.is_open:
            raise serial.PortNotOpenError
