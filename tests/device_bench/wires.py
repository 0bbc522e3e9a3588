"""A virtual board behind a cable that misbehaves."""

import contextlib
import os
import select
import threading

import pytest
import serial

from device_bench.board import inference_allowance
from device_bench.boards.virtual.build import build_firmware
from device_bench.boards.virtual.machine import Machine
from device_bench.boards.virtual.serial_port import VirtualSerial


def machine_of(bundle, sensors=None):
    return Machine(build_firmware(bundle.sketch_path), sensors, inference_allowance(bundle.manifest))


@contextlib.contextmanager
def pseudo_terminal(machine, to_host=bytes):
    """Serves the board through the operating system's serial driver, and yields the port's name."""
    if not hasattr(os, "openpty"):
        pytest.skip("needs a pseudo-terminal")
    (far, near), done = os.openpty(), threading.Event()

    def serve():
        while not done.is_set():
            if select.select([far], [], [], 0.01)[0]:
                machine.received += os.read(far, 64)
                machine.run(0.05)
                os.write(far, to_host(machine.sent))
                machine.sent.clear()

    server = threading.Thread(target=serve)
    server.start()
    try:
        yield os.ttyname(near)
    finally:
        done.set()
        server.join()
        os.close(far)
        os.close(near)


class Wire(VirtualSerial):
    """Passes each write through `to_board` and each burst from the board through `to_host`."""

    def __init__(self, machine, to_board=bytes, to_host=bytes):
        super().__init__(machine)
        self.to_board, self.to_host = to_board, to_host

    def write(self, data):
        super().write(self.to_board(data))
        return len(data)

    def read(self, size=1):
        return self.to_host(super().read(size) + super().read(self.in_waiting))


class SlowWire(VirtualSerial):
    """Carries so many bytes a second towards the board."""

    def __init__(self, machine, bytes_a_second):
        super().__init__(machine)
        self.rate, self.queued, self.moved_at = bytes_a_second, bytearray(), 0.0

    def write(self, data):
        if not self.queued:
            self.moved_at = self.clock()
        self.queued += data
        return len(data)

    def read(self, size=1):
        count = min(int((self.clock() - self.moved_at) * self.rate), len(self.queued))
        self.moved_at += count / self.rate
        super().write(self.queued[:count])
        del self.queued[:count]
        return super().read(size)


class Script(VirtualSerial):
    """Calls each action once, when the board's clock reaches its time. `unplug` takes the port away for a while."""

    def __init__(self, machine, actions):
        self.actions, self.away_until, self.clock_offset = dict(actions), None, 0.0
        super().__init__(machine)

    def clock(self):
        return self.clock_offset + self.machine.seconds

    def unplug(self, seconds, next_machine):
        self.away_until, self.next_machine = self.clock() + seconds, next_machine

    def open(self):
        if self.away_until is not None:
            self.clock_offset += 2
            if self.clock() < self.away_until:
                raise serial.SerialException("could not open port")
            self.clock_offset, self.machine, self.away_until = self.clock(), self.next_machine, None
        super().open()

    def read(self, size=1):
        for due in [time for time in self.actions if time <= self.clock()]:
            self.actions.pop(due)(self)
        if self.away_until is not None:
            raise serial.SerialException("device disconnected")
        return super().read(size)
