"""One record for each sensor. arduino/src/firmware/sensor_facts.h tells the firmware the same."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from tinyml_smolk.spec import SignalSpec

PULSE_HZ = 100  # enough for a pulse, and for any slower signal
# For an ECG and the like. From the first on, mains hum and its second harmonic stay clear of the signal's band.
WIDE_BAND_HZ = (250, 500, 1000)
_PULSE_NAMES = re.compile(r"(?<![a-z])(ppg|bvp|pulse|(photo)?pleth[a-z]*|ir|infrared|red|green)(?![a-z])", re.I)
_ELECTRICAL_NAMES = re.compile(
    r"(?<![a-z])(s?emg|e[ckeo]g|lead)(?![a-z])|^((ml)?i{1,3}|av[rlf]|v[1-6])$", re.IGNORECASE
)
# What an export calls a model's only channel when nobody has named it. The first is slow enough to be a pulse, so a
# PPG column is taken before others, with a warning; for the second the user is asked.
PRESUMED_PPG, UNNAMED = "presumed PPG", "unnamed"

# Acceleration in g, then rotation in degrees a second, as Arduino's libraries give them.
MOTION_AXES = ("ax", "ay", "az", "gx", "gy", "gz")
MOTION_RANGES = (4, 4, 4, 2000, 2000, 2000)
ANALOG_COLUMNS = ("raw", *(f"a{pin}" for pin in range(1, 8)))  # the pins from A0 on
# These match a name with only its letters and digits left. Acceleration less gravity is not what a sensor gives.
_MOTION_PREFIX = r"(imu|wrist|total|raw|motion|lownoise|mpu\d*|lsm9ds1|bmi270)*"
_MOTION_UNIT = r"(m?g|ms2|dps|degs|rads|raw)?"
_MOTION_WORDS = {
    "a": r"acc|accl|accel|acceleration|accelerometer",
    "g": r"gyr|gyro|gyroscope|angularvelocity|angularrate|rotationrate",
}


class Units(NamedTuple):
    """A model sees `(counts - zero) * gain`."""

    zero: float
    gain: float


@dataclass(frozen=True)
class Sensor:
    name: str  # what the firmware calls it, in its handshake and so in a stream file
    title: str
    polarity: int  # 1 if more blood gives more counts, or else -1
    lowest: int  # the usable counts, ends included; outside them the sensor is unworn or saturated
    highest: int
    full_scale: int
    usual_pulse: int  # counts from a pulse's foot to its peak, as the virtual sensor shows a recording
    weakest_pulse: int  # under this, rounding to whole counts would change a pulse's shape
    wiring: str
    rates_hz: Sequence[int]  # at which the sketch can sample it
    has_red: bool = False  # it sends a second channel
    has_imu: bool = False  # it sends MOTION_AXES. The fields about counts do not describe those.
    # Each name that `smolk flash --sensor` takes for it, with the macros of options.h that are then 1.
    flash_choices: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def knows_when_unworn(self) -> bool:
        return self.lowest > 0

    @property
    def listed_rates(self) -> str:
        if isinstance(self.rates_hz, range):
            return f"the whole numbers from {self.rates_hz[0]} to {self.rates_hz[-1]}"
        return ", ".join(map(str, self.rates_hz))

    def count_columns(self, channels: int) -> tuple[str, ...]:
        """Names the counts at the start of each sample, for a model with so many channels."""
        if self.has_red:
            return ("raw", "red")
        return () if self.has_imu else ANALOG_COLUMNS[:channels]

    def columns(self, channels: int) -> tuple[str, ...]:
        """Names all the values in each sample."""
        return self.count_columns(channels) + (MOTION_AXES if self.has_imu else ())

    def match(self, channels: Sequence[str]) -> tuple[str, ...] | None:
        """Returns the column that feeds each channel: by name, or for analog pins in order. None if one has none."""
        offered = self.columns(len(channels))
        named = tuple(map(_column_named, channels)) if self.has_red or self.has_imu else offered
        return named if len(set(named) & set(offered)) == len(channels) else None

    def fitting_rate(self, spec: SignalSpec) -> int:
        if self.has_imu:
            if spec.rate_hz in self.rates_hz:
                return int(spec.rate_hz)
            return PULSE_HZ // 2 if spec.rate_hz <= PULSE_HZ / 4 else PULSE_HZ
        if reads_pulse(spec) or spec.rate_hz <= PULSE_HZ / 2:
            return PULSE_HZ
        wide = [rate for rate in WIDE_BAND_HZ if rate in self.rates_hz] or [self.rates_hz[-1]]
        return next((rate for rate in wide if rate >= spec.rate_hz), wide[-1])

    def out_of_range(self, counts: np.ndarray) -> np.ndarray:
        return (counts < self.lowest) | (counts > self.highest)


MAX30102 = Sensor(
    name="max30102",
    title="MAX30102",
    polarity=-1,
    lowest=50_000,
    highest=262_142,
    full_scale=262_143,
    usual_pulse=4000,
    weakest_pulse=60,
    wiring="VIN to 3V3, GND to GND, SDA to A4 and SCL to A5",
    rates_hz=(25, 50, 100, 200, 400),
    has_red=True,
    flash_choices={"max30102": (), "max30102-swapped": ("SM_SENSOR_SWAP_LEDS",)},
)
ANALOG = Sensor(
    name="analog",
    title="analog sensor",
    polarity=1,
    lowest=0,
    highest=4095,
    full_scale=4095,
    usual_pulse=800,
    weakest_pulse=30,
    wiring="its supply to 3V3, GND to GND and its output to A0",
    rates_hz=(10, 20, 25, 40, 50, 100, 125, 200, 250, 500, 1000),  # a whole number of milliseconds apart
    flash_choices={"analog": ("SM_SENSOR_ANALOG",)},
)
IMU = Sensor(
    name="imu",
    title="motion sensor",
    polarity=1,
    lowest=0,
    highest=0,
    full_scale=0,
    usual_pulse=0,
    weakest_pulse=0,
    wiring="that the board has an LSM9DS1 or a BMI270, as a Nano 33 BLE does",
    rates_hz=range(10, 201),  # the sketch interpolates between the chip's samples, which come at 119 or 100 Hz
    has_imu=True,
    flash_choices={"imu": ()},
)
MAX30102_IMU = replace(
    MAX30102,
    name="max30102+imu",
    title="MAX30102 and motion sensor",
    rates_hz=(50, PULSE_HZ),
    has_imu=True,
    flash_choices={f"{choice}+imu": macros for choice, macros in MAX30102.flash_choices.items()},
)
SENSORS = {sensor.name: sensor for sensor in (MAX30102, ANALOG, IMU, MAX30102_IMU)}
FLASH_CHOICES = {choice: sensor for sensor in SENSORS.values() for choice in sensor.flash_choices}


def names_pulse(channel: str) -> bool:
    return channel != PRESUMED_PPG and bool(_PULSE_NAMES.search(channel))


def names_voltage(channel: str) -> bool:
    """Returns whether a channel's name is that of an ECG lead, an EMG or the like."""
    return bool(_ELECTRICAL_NAMES.search(channel))


def motion_axis(channel: str) -> str | None:
    """Returns which of MOTION_AXES a name spells, as aX, acc_x, "Gyroscope X (deg/s)" and x_accel do."""
    bare = re.sub(r"[(\[].*?[)\]]|axis|[\W_]", "", channel.casefold())
    for letter, words in _MOTION_WORDS.items():
        spelling = rf"({letter}|{words})(?P<after>[xyz])|(?P<before>[xyz])({words})"
        if found := re.fullmatch(rf"{_MOTION_PREFIX}({spelling}){_MOTION_UNIT}", bare):
            return letter + (found["after"] or found["before"])
    return None


def _column_named(channel: str) -> str:
    if re.search(r"(?<![a-z])red(?![a-z])", channel, re.I):
        return "red"
    if names_pulse(channel) or channel in (PRESUMED_PPG, UNNAMED):
        return "raw"
    return motion_axis(channel) or motion_axis(f"a{channel}") or ""  # a bare x is an acceleration


def reads_pulse(spec: SignalSpec) -> bool:
    """Returns whether the sketch reads a pulse sensor by default. It does for a channel that nobody has named."""
    channel = spec.channels[0]
    if names_pulse(channel) or channel in (PRESUMED_PPG, UNNAMED):
        return True
    return spec.kind.marks_artifacts and not names_voltage(channel)


def fitting_sensor(spec: SignalSpec) -> Sensor:
    if any(map(motion_axis, spec.channels)):
        for sensor in (IMU, MAX30102_IMU):
            if sensor.match(spec.channels):
                return sensor
    return MAX30102 if reads_pulse(spec) else ANALOG


def sensor_named(name: str) -> Sensor:
    """A sensor that this release does not know is read as plain counts."""
    return SENSORS.get(name, ANALOG)
