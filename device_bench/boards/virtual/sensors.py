"""The virtual board's sensors: a MAX30102 on I2C, register by register, voltages on its pins, and an IMU."""

import collections
import math

import numpy as np

from device_bench.boards.virtual.imu import AT_REST, BMI270, Chip, Imu
from tinyml_smolk.hardware.sensors import ANALOG, MAX30102, PULSE_HZ

SCENE_HZ = PULSE_HZ  # unless a scene comes with another rate
AMBIENT_COUNTS = 900  # what the sensor reads with no finger on it
ADDRESS = 0x57
FIFO_DEPTH = 32
WRITE_POINTER, OVERFLOW_COUNT, READ_POINTER, FIFO_DATA, FIFO_CONFIG, MODE, SPO2_CONFIG = range(0x04, 0x0B)
LED_CURRENTS = (0x0C, 0x0D)
PART, PART_ID = 0xFF, 0x15
RESET, SHUT_DOWN, ROLL_OVER = 0x40, 0x80, 0x10
LEDS_BY_MODE = {2: 1, 3: 2}
RATES_HZ = (50, 100, 200, 400, 800, 1000, 1600, 3200)
# With both LEDs on, the highest rate setting that each pulse width leaves time for.
TOP_RATE_SETTING = (6, 5, 4, 3)


class Sensors:
    """Nothing is on them, except while a scene plays."""

    def __init__(self, *, swapped_leds: bool = False, imu: Chip = BMI270) -> None:
        self.attached = True
        self.imu = Imu(imu, self._motion_at)
        self._swapped_leds = swapped_leds
        self.play(np.zeros((2, 0), int))
        self.lose_power()

    def play(
        self, scene: np.ndarray, rate_hz: float = SCENE_HZ, motion: np.ndarray | None = None, loop: bool = False
    ) -> None:
        """Shows a scene from the next sample on: a row of red counts, one of infrared, and any for further pins.

        A0 reads the second row. `motion` has a row of the same length for each of the IMU's axes.
        """
        self._scene, self._scene_hz, self._motion, self._loop = scene, rate_hz, motion, loop
        self._scene_start: float | None = None

    def lose_power(self) -> None:
        self._registers = bytearray(256)
        self._registers[PART] = PART_ID
        self._fifo: collections.deque[bytes] = collections.deque()
        self._half_read = b""
        self._next_sample_at = math.inf

    def _place(self, seconds: float) -> float:
        """Returns how many samples into the scene a time is. The scene starts when a sensor first looks at it."""
        if self._scene_start is None:
            self._scene_start = seconds
        return max(0.0, (seconds - self._scene_start) * self._scene_hz)

    def _counts(self, seconds: float, row: int) -> int:
        index, (rows, length) = round(self._place(seconds)), self._scene.shape
        if row >= rows or (index >= length and not self._loop):
            return AMBIENT_COUNTS
        return int(self._scene[row, index % length])

    def _light(self, seconds: float) -> tuple[int, int]:
        return self._counts(seconds, 0), self._counts(seconds, 1)

    def _motion_at(self, seconds: float) -> np.ndarray:
        index, share = divmod(self._place(seconds), 1)
        if self._motion is None or (index >= self._motion.shape[1] and not self._loop):
            return AT_REST
        pair = self._motion.take([int(index), int(index) + 1], axis=1, mode="wrap" if self._loop else "clip")
        return pair @ [1 - share, share]

    def analog(self, seconds: float, pin: int = 0) -> int:
        return min(self._counts(seconds, 1 + pin), ANALOG.full_scale)

    def i2c_write(self, seconds: float, device: int, register: int, value: int) -> bool:
        if device != ADDRESS or not self.attached:
            return False
        self._sample_until(seconds)
        register, value = register & 0xFF, value & 0xFF
        if register == MODE and value & RESET:
            self.lose_power()
            return True
        if register == SPO2_CONFIG:
            value = value & ~0x1C | min(value >> 2 & 7, TOP_RATE_SETTING[value & 3]) << 2
        if register in (WRITE_POINTER, READ_POINTER):
            self._fifo.clear()
        if register != PART:
            self._registers[register] = value
        if register == MODE:
            sampling = value & 7 in LEDS_BY_MODE and not value & SHUT_DOWN
            self._next_sample_at = seconds + self._period if sampling else math.inf
        return True

    def i2c_read(self, seconds: float, device: int, register: int, count: int) -> bytes | None:
        if device != ADDRESS or not self.attached:
            return None
        self._sample_until(seconds)
        content = bytearray()
        while len(content) < count and register != FIFO_DATA:  # the address stops advancing there
            content.append(self._registers[register])
            register = min(register + 1, PART)
        while len(content) < count:
            sample = self._half_read or self._pop()
            room = count - len(content)
            content += sample[:room]
            self._half_read = sample[room:]
        return bytes(content)

    @property
    def _period(self) -> float:
        averaged = 1 << min(self._registers[FIFO_CONFIG] >> 5, 5)
        return averaged / RATES_HZ[self._registers[SPO2_CONFIG] >> 2 & 7]

    def _advance(self, pointer: int) -> None:
        self._registers[pointer] = (self._registers[pointer] + 1) % FIFO_DEPTH

    def _pop(self) -> bytes:
        if not self._fifo:
            return bytes(3)
        self._advance(READ_POINTER)
        self._registers[OVERFLOW_COUNT] = 0
        return self._fifo.popleft()

    def _sample_until(self, seconds: float) -> None:
        while self._next_sample_at <= seconds:
            self._push(self._convert(self._light(self._next_sample_at)))
            self._next_sample_at += self._period

    def _convert(self, light: tuple[int, int]) -> bytes:
        unused_bits = 3 - (self._registers[SPO2_CONFIG] & 3)  # shorter pulses give fewer bits
        slots = zip(light[::-1] if self._swapped_leds else light, LED_CURRENTS, strict=True)
        counts = [min(value, MAX30102.full_scale) if self._registers[current] else 0 for value, current in slots]
        leds = LEDS_BY_MODE[self._registers[MODE] & 7]
        return b"".join((value >> unused_bits << unused_bits).to_bytes(3, "big") for value in counts[:leds])

    def _push(self, sample: bytes) -> None:
        if len(self._fifo) == FIFO_DEPTH:
            self._registers[OVERFLOW_COUNT] = min(self._registers[OVERFLOW_COUNT] + 1, FIFO_DEPTH - 1)
            if not self._registers[FIFO_CONFIG] & ROLL_OVER:
                return
            self._fifo.popleft()
            self._advance(READ_POINTER)
        self._fifo.append(sample)
        self._advance(WRITE_POINTER)
