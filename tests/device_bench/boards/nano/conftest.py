import errno
import json
import os
import sys
from pathlib import Path

import pytest
import serial
from serial.tools import list_ports
from serial.tools.list_ports_common import ListPortInfo

from device_bench import flash
from device_bench.boards.nano import arduino_cli
from device_bench.boards.virtual.machine import Machine
from device_bench.boards.virtual.sensors import Sensors
from device_bench.boards.virtual.serial_port import VirtualSerial
from tests.arduino.src.ports.toy import build_toy, toy_bundle


class World:
    """USB ports, a board behind them and a stand-in arduino-cli, which all share one file."""

    def __init__(self, folder, elf):
        self.path, self.elf = folder / "world.json", elf
        self.sensors = Sensors()
        self.opened = []
        self.refusals_after_upload = []
        self.tool = folder / "arduino-cli"
        self.tool.write_text(f"#!{sys.executable} -S\n{Path(__file__).with_name('stand_in_cli.py').read_text()}")
        self.tool.chmod(0o755)
        self.path.write_text(json.dumps({"calls": [], "ports": [self.nano("/dev/nano0")]}))

    @staticmethod
    def nano(device, pid=0x805A, location="1-1:1.0", vid=0x2341, **more):
        return {"device": device, "vid": vid, "pid": pid, "location": location, **more}

    @property
    def state(self):
        return json.loads(self.path.read_text())

    def set(self, **changes):
        self.path.write_text(json.dumps(self.state | changes))

    @property
    def commands(self):
        return [call[0] for call in self.state["calls"]]

    def comports(self):
        found = [ListPortInfo(port["device"], skip_link_detection=True) for port in self.state["ports"]]
        for info, port in zip(found, self.state["ports"], strict=True):
            vars(info).update(port)
        return found

    def open(self, name, baudrate, **_):
        assert baudrate != 1200
        port = next((port for port in self.state["ports"] if port["device"] == name), {"errno": errno.ENOENT})
        code = port.get("errno")
        if self.state.get("uploaded") and self.refusals_after_upload:
            code = self.refusals_after_upload.pop(0)
        if code:
            raise serial.SerialException(code, f"could not open port {name}")
        self.opened.append(name)
        return VirtualSerial(Machine(self.elf, self.sensors))


@pytest.fixture(scope="session")
def toy(tmp_path_factory):
    return toy_bundle(tmp_path_factory.mktemp("toy bundle; $HOME"))


@pytest.fixture(scope="session")
def toy_elf(toy):
    return build_toy(toy)


@pytest.fixture
def world(tmp_path, toy_elf, monkeypatch):
    if sys.platform == "win32":
        pytest.skip("the stand-in arduino-cli is a script with a #! line")
    world = World(tmp_path, toy_elf)
    monkeypatch.setattr(list_ports, "comports", world.comports)
    monkeypatch.setattr(serial, "serial_for_url", world.open)
    monkeypatch.setattr(arduino_cli, "_IDE_FOLDERS", ())
    monkeypatch.setattr(flash, "RETURN_TIMEOUT_S", 0.0)
    monkeypatch.setattr(flash, "POLL_S", 0.0)
    monkeypatch.setenv("PATH", os.fspath(tmp_path))
    return world
