"""A port that is absent, busy, forbidden or in the bootloader."""

import errno
import os
import sys

import pytest
import serial

from device_bench.boards.nano import ports
from tinyml_smolk.errors import BoardError


@pytest.fixture
def terminal():
    if sys.platform == "win32":
        pytest.skip("Windows has no pseudo-terminals")
    ends = os.openpty()
    yield os.ttyname(ends[1])
    for end in ends:
        os.close(end)


def test_only_a_nano_is_found(world):
    uno, adapter = world.nano("/dev/uno", 0x0043), world.nano("/dev/adapter", vid=0x0403)
    world.set(ports=[uno, adapter])
    assert ports.find_nano() is None
    world.set(ports=[uno, adapter, world.nano("/dev/nano0")])
    assert ports.find_nano() == "/dev/nano0"


def test_two_nanos_need_a_choice(world):
    world.set(ports=[world.nano("/dev/nano10"), world.nano("/dev/nano2")])
    with pytest.raises(BoardError, match=r"/dev/nano2, /dev/nano10\. Choose one with --port"):
        ports.find_nano()


def test_an_absent_port_points_to_the_nano_s_new_name(world):
    with pytest.raises(BoardError, match=r"no port /dev/old\. There is a Nano on /dev/nano0"):
        ports.open_port("/dev/old")


def test_a_bootloader_is_recognised_through_a_link(world, tmp_path):
    world.set(ports=[world.nano("/dev/nano0", 0x005A)])
    (tmp_path / "by-id").symlink_to("/dev/nano0")
    with pytest.raises(BoardError, match=r"bootloader\. Press its reset button once"):
        ports.open_port(str(tmp_path / "by-id"))


@pytest.mark.skipif(sys.platform != "linux", reason="the cure is Linux's")
def test_a_forbidden_port_names_the_group_to_join(world):
    world.set(ports=[world.nano("/dev/nano0", errno=errno.EACCES)])
    with pytest.raises(BoardError, match="usermod -aG dialout"):
        ports.open_port("/dev/nano0")


def test_a_port_is_held_by_one_program_at_a_time(terminal):
    with ports.open_port(terminal) as first:
        assert first.dtr
        with pytest.raises(BoardError, match="Another program is using"):
            ports.open_port(terminal)
    ports.open_port(terminal).close()


@pytest.mark.parametrize(("text", "words"), [("FileNotFoundError(2, '')", "no port"), ("PermissionError(13)", "using")])
def test_windows_errors_are_read_from_their_text(monkeypatch, text, words):
    def refuse(*_, **__):
        raise serial.SerialException(f"could not open port 'COM7': {text}")

    monkeypatch.setattr(serial, "serial_for_url", refuse)
    with pytest.raises(BoardError, match=words):
        ports.open_port("COM7")


def test_a_url_opens():
    with ports.open_port("loop://") as port:
        port.write(b"ping")
        assert port.read(4) == b"ping"


@pytest.mark.parametrize("name", ["", "{}", "{}/file", "{}/missing", "nonsense://", "loop://?what", "a\0b", "x" * 5000])
def test_anything_else_gets_a_message(tmp_path, name):
    (tmp_path / "file").write_text("kept")
    with pytest.raises(BoardError):
        ports.open_port(name.format(tmp_path))
    assert (tmp_path / "file").read_text() == "kept"
