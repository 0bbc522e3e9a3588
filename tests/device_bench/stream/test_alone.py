"""The board with no host: its LED, and its lines for the Serial Plotter."""

import re

import numpy as np

from device_bench.board import connect
from device_bench.boards.virtual.machine import Led
from device_bench.boards.virtual.sensors import Sensors
from tests.device_bench.toys import PPG
from tests.device_bench.wires import Wire, machine_of
from tinyml_smolk.signal.conditioning import condition

# The toy model calls a swing that is large for its window an artifact.
SECONDS = np.arange(2400) / 100
COUNTS = np.rint(120_000 + np.where(abs(SECONDS - 16) < 2, 9000, 500) * np.sin(2 * np.pi * 3 * SECONDS)).astype(int)
LINE = re.compile(rb"signal:(-?\d+\.\d),artifact:(\d+\.\d),no_signal:(\d+\.\d),heart_rate:(\d+\.\d)")


def test_led_and_plotter_follow_the_signal(toy):
    sensors = Sensors()
    sensors.play(np.stack([COUNTS, COUNTS]))
    machine, leds = machine_of(toy(), sensors), []
    for _ in range(28 * 4):
        machine.run(0.25)
        leds.append(machine.led)
    assert set(leds[8:32]) == {Led.OFF, Led.NO_SIGNAL}  # blinking while the window fills
    assert set(leds[40:56]) == {Led.CLEAN}
    assert Led.ARTIFACT in leds[64:84]
    assert set(leds[-8:]) == {Led.NO_SIGNAL}

    lines = np.array([LINE.fullmatch(line).groups() for line in bytes(machine.sent).splitlines()], float)
    np.testing.assert_allclose(lines[:1500, 0], condition(-COUNTS, 100, PPG)[:1500], atol=0.3)
    assert lines[:, 1].max() > 5000
    assert not lines[:1500, 2].any()
    assert lines[-100:, 2].all()


def test_a_missing_sensor_is_shown_and_said_and_found_later(toy):
    machine = machine_of(toy())
    machine.sensors.attached = False
    machine.run(2)
    assert machine.led == Led.FAULT
    assert machine.sent == b"toy: No MAX30102 answers. Check its power, SDA and SCL.\n"
    assert connect(toy(), Wire(machine)).sensor_state() == "missing"
    machine.sensors.attached = True
    machine.run(9)
    assert not machine.sent, "the host may still be there"
    machine.run(2)
    assert machine.led == Led.NO_SIGNAL
