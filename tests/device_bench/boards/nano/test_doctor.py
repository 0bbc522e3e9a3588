import errno

import pytest

from device_bench import doctor
from device_bench.boards.virtual.build import build_firmware
from device_bench.boards.virtual.imu import BMI270, LSM9DS1
from device_bench.boards.virtual.serial_port import VirtualSerial
from tests.device_bench.toys import toy_bundle
from tinyml_smolk.spec import SignalSpec


@pytest.fixture
def findings(world, monkeypatch):
    """The findings by subject, without the slow trial runs of compiler and emulator."""
    monkeypatch.setattr(doctor, "_runs", lambda subject, *_: doctor.Finding(subject, "ok", ""))
    return lambda **options: {finding.subject: finding for finding in doctor.doctor(**options)}


def test_a_healthy_set_up_passes_and_names_the_firmware(smolk, world):
    outcome = smolk("doctor", "--json")
    checks = {check["subject"]: check for check in outcome.json["checks"]}
    assert (outcome.code, outcome.json["ok"]) == (0, True)
    assert checks["virtual board's compiler"]["status"] == checks["virtual board's emulator"]["status"] == "ok"
    assert "1.5.1" in checks["arduino-cli"]["detail"]
    assert "toy (0123456789abcdef) on the tflm engine" in checks["firmware on /dev/nano0"]["detail"]
    assert all(check["cure"] for check in checks.values() if check["status"] != "ok")
    assert world.commands == ["version"]


def test_no_board_and_no_arduino_cli_are_not_failures(smolk, world, findings):
    world.set(ports=[world.nano("/dev/uno", 0x0043)])
    world.tool.unlink()
    found = findings()
    assert found["board"].status == found["arduino-cli"].status == "absent"
    assert "/dev/uno" in found["board"].detail
    assert smolk("doctor").code == 0


def test_every_fault_is_reported_with_its_cure(smolk, world, findings, monkeypatch):
    monkeypatch.setattr(doctor, "PACKAGES", ("no-such-package",))
    world.set(version="0.20.0", ports=[world.nano("/dev/a", errno=errno.EACCES), world.nano("/dev/b", 0x005A)])
    cures = {subject: found.cure for subject, found in findings().items() if found.status == "failed"}
    assert set(cures) == {"no-such-package", "arduino-cli", "port /dev/a", "port /dev/b"}
    assert all(cures.values())
    assert smolk("doctor").code == 1


def test_a_board_with_another_sketch_is_told_to_flash(world, findings, monkeypatch):
    monkeypatch.setattr(VirtualSerial, "write", lambda _, data: len(data))
    monkeypatch.setattr(VirtualSerial, "read", lambda port, _=1: port.machine.run(1.0) or b"Blink\n")
    assert findings()["firmware on /dev/nano0"].cure == "Run `smolk flash`."


@pytest.mark.parametrize(("attached", "status"), [(True, "ok"), (False, "absent")])
def test_the_sensor_is_probed(world, findings, attached, status):
    world.sensors.attached = attached
    assert findings()["sensor on /dev/nano0"].status == status


def test_the_motion_sensor_is_probed_and_its_chip_is_named(world, findings, tmp_path):
    spec = SignalSpec("regression", 100, 50, ("ppg", "ax"), classes=("a",))
    world.elf = build_firmware(toy_bundle(tmp_path / "worn", spec).sketch_path)
    for chip in (LSM9DS1, BMI270):
        world.sensors.imu.chip = chip
        assert findings()["sensor on /dev/nano0"].detail == f"max30102+imu ({chip.name})"
    world.sensors.imu.attached = False
    found = findings()["sensor on /dev/nano0"]
    assert (found.status, found.detail.startswith("No motion sensor answers")) == ("absent", True)


def test_a_named_port_is_the_only_one_checked(findings):
    subjects = [subject for subject in findings(port="/dev/other") if "/dev" in subject]
    assert subjects == ["port /dev/other"]
    assert not any(subject.startswith("port") for subject in findings(port="virtual"))


def test_a_tool_that_crashes_is_reported_in_its_own_words():
    found = doctor._runs("emulator", "unicorn", "-c", "raise OSError('no executable memory')")
    assert (found.status, "no executable memory" in found.detail, "unicorn" in found.cure) == ("failed", True, True)
