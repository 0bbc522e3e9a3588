"""What goes wrong on a user's computer before the first sketch runs."""

import shutil

import pytest

from device_bench.boards.nano import arduino_cli, ports
from tinyml_smolk.errors import BoardError

IDE_FOLDERS = arduino_cli._IDE_FOLDERS


def test_a_slow_line_may_take_minutes_over_the_compiler(smolk, world, toy):
    world.set(download_seconds=1100)  # 132 MB at 1 Mbit/s
    assert smolk("flash", toy.path).code == 0


def test_a_users_own_download_timeout_is_kept(smolk, world, toy, monkeypatch):
    world.set(download_seconds=1100)
    monkeypatch.setenv("ARDUINO_NETWORK_CONNECTION_TIMEOUT", "90s")
    assert "deadline exceeded" in smolk("flash", toy.path).err


@pytest.mark.parametrize("where", ["build_error", "compiler_err"])
def test_a_mac_without_rosetta_is_told_to_install_it(smolk, world, toy, where):
    world.set(**{where: "fork/exec /Users/a/arm-none-eabi-g++: bad CPU type in executable"})
    outcome = smolk("flash", toy.path)
    assert (outcome.code, "--install-rosetta" in outcome.err, "Export it again" in outcome.err) == (2, True, False)


@pytest.mark.parametrize("name", ["arduino-ide", "Arduino IDE"])
def test_the_ide_is_found_under_local_app_data(world, tmp_path, monkeypatch, name):
    folder = tmp_path / "local" / "Programs" / name / "resources/app/lib/backend/resources"
    folder.mkdir(parents=True)
    moved = shutil.move(world.tool, folder)
    shutil.move(world.path, folder)
    monkeypatch.setattr(arduino_cli, "_IDE_FOLDERS", IDE_FOLDERS)
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path / "local"))
    assert arduino_cli.ArduinoCli().path == moved


def test_micropython_is_not_taken_for_the_bootloader(world):
    world.set(ports=[world.nano("/dev/nano0", pid=0x025A)])
    assert not ports.attached_nanos()[0].bootloader
    with pytest.raises(BoardError, match="runs MicroPython"):
        ports.open_port("/dev/nano0")
