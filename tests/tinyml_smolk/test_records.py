"""The records of tasks, sensors and boards agree with all that is said about them elsewhere."""

import re
import typing

import pytest

from device_bench.boards.nano.arduino_cli import LIBRARIES
from device_bench.reports.task_plots import PICTURES
from exporters.backends.firmware.sketch import firmware_root
from tinyml_smolk.hardware.boards import BOARDS, NANO, board_named
from tinyml_smolk.hardware.sensors import SENSORS
from tinyml_smolk.task_kinds import TaskName
from tinyml_smolk.tasks import TASKS


def test_every_task_has_a_record_and_a_picture():
    assert tuple(TASKS) == typing.get_args(TaskName)
    assert {task.picture for task in TASKS.values()} <= set(PICTURES)


def test_no_stage_asks_which_task_it_has(request):
    packages = ("tinyml_smolk", "exporters", "device_bench", "smolk_cli")
    sources = [path for package in packages for path in (request.config.rootpath / package).rglob("*.py")]
    asking = re.compile(rf"task (==|!=|in|not in) \(?[\"']({'|'.join(TASKS)})")
    assert [path.name for path in sources if asking.search(path.read_text())] == []


@pytest.mark.parametrize("sensor", SENSORS.values(), ids=list(SENSORS))
def test_the_firmware_knows_each_sensor_and_its_polarity(sensor):
    facts = next((firmware_root() / "src").rglob("sensor_facts.h")).read_text()
    assert f'SM_SENSOR_NAME "{sensor.name}"\n#define SM_SENSOR_POINTS_DOWN {int(sensor.polarity < 0)}' in facts


@pytest.mark.parametrize("engine", ["tflm", "native"])
def test_the_nano_has_a_profile_for_each_engine(engine):
    assert str(NANO.clock_hz) in (firmware_root() / "src/ports/nano33ble.cpp").read_text()
    profile = rf"^  {engine}:\n(    .*\n)*?    fqbn: {NANO.fqbn}$"
    assert re.search(profile, (firmware_root() / "sketch.yaml").read_text(), re.MULTILINE)


def test_other_boards_are_told_to_install_the_libraries_that_the_profiles_pin():
    pinned = re.findall(r"- (\w+) \((.*)\)", (firmware_root() / "sketch.yaml").read_text())
    assert {"@".join(library) for library in pinned} == set(LIBRARIES.values())


def test_each_board_has_a_name_and_usb_ids_of_its_own_and_room_for_its_budget():
    ids = [(board.usb_vendor, product) for board in BOARDS for product in board.usb_products]
    assert len(ids) == len(set(ids))
    assert all(board_named(board.fqbn) == board for board in BOARDS)
    assert all(board.ram_budget < board.static_ram_limit and board.flash_budget > 0 for board in BOARDS)
