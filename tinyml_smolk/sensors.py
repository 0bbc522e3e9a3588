"""One record for each sensor. arduino/src/core/sensor_facts.h tells the firmware the same."""

from dataclasses import dataclass, field

import numpy as np

SENSOR_HZ = 100  # the firmware samples every sensor at this rate


@dataclass(frozen=True)
class Sensor:
    name: str  # what the firmware calls it, in its handshake and so in a stream file
    title: str
    polarity: int  # 1 if more blood gives more counts, or else -1
    lowest: int  # the usable counts, ends included; outside them the sensor is unworn or saturated
    highest: int
    full_scale: int
    usual_pulse: int  # counts from a pulse's foot to its peak, as its virtual twin shows a recording
    weakest_pulse: int  # under this, rounding to whole counts would change a pulse's shape
    wiring: str
    has_red: bool = False  # it sends a second channel
    # Each name that `smolk flash --sensor` takes for it, with the macros of config.h that are then 1.
    flash_choices: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def knows_when_unworn(self) -> bool:
        return self.lowest > 0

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
    flash_choices={"analog": ("SM_SENSOR_ANALOG",)},
)
SENSORS = {sensor.name: sensor for sensor in (MAX30102, ANALOG)}
FLASH_CHOICES = {choice: sensor for sensor in SENSORS.values() for choice in sensor.flash_choices}


def sensor_named(name: str) -> Sensor:
    """A sensor that this release does not know is read as plain counts."""
    return SENSORS.get(name, ANALOG)
