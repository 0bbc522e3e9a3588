"""Asks a board whether its sensors answer, and words the result for `stream`, `flash` and `doctor`."""

from typing import NamedTuple

from device_bench import protocol
from device_bench.link import Link
from tinyml_smolk.hardware.sensors import IMU, MAX30102, Sensor, sensor_named

PROBE_SECONDS = 3.0  # the longest that the firmware waits for its sensors to start


class SensorCheck(NamedTuple):
    state: str  # one of protocol.SENSOR_STATES
    chip: str  # the motion sensor that answered; empty if none did, or the sketch reads none
    suspect: Sensor  # the part that does not answer, unless the state is `ready`

    @property
    def absence(self) -> str:
        return f"No {self.suspect.title} answers; `smolk bench` works without one."

    @property
    def cure(self) -> str:
        return f"Check {self.suspect.wiring}, or flash with another --sensor."


def check_sensor(link: Link, sensor_name: str) -> SensorCheck:
    reply, sensor = link.request(protocol.Kind.SENSOR, work_seconds=PROBE_SECONDS), sensor_named(sensor_name)
    chip = protocol.texts(reply[1:])[0]
    suspect = sensor if not sensor.has_imu else MAX30102 if chip and sensor.has_red else IMU
    return SensorCheck(protocol.SENSOR_STATES[reply[0]], chip, suspect)
