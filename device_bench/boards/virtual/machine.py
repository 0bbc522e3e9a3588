"""An emulated Nano: a Cortex-M4F, its memory, serial port, timer, LED and sensors. Its time is its own."""

import enum
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import unicorn
from unicorn import arm_const as arm

from device_bench.boards.virtual import memory
from device_bench.boards.virtual.counter import Counter, Stop
from device_bench.boards.virtual.sensors import Sensors
from tinyml_smolk.errors import BoardError
from tinyml_smolk.hardware.boards import NANO

CLOCK_HZ = NANO.clock_hz
# Stacking the integer and FPU registers, and unstacking them.
INTERRUPT_CYCLES = 2 * (12 + 17)
# Nine clocks of a 400 kHz bus.
I2C_BYTE_CYCLES = 9 * CLOCK_HZ // 400_000
IMU_SAMPLE_BYTES = 2 * (3 + 6)  # two reads of three axes, each after its address
# Firmware that watches the clock is woken this often.
LONGEST_REST_CYCLES = CLOCK_HZ // 20
SUPERVISOR_CALL = 2
EXCEPTIONS = {1: "an undefined instruction", 3: "a jump outside the code", 7: "a breakpoint"}
CURE = "If the firmware is as `smolk export` wrote it, this is a bug: please report it."


class Led(enum.IntEnum):
    OFF = 0
    CLEAN = 1
    ARTIFACT = 2
    NO_SIGNAL = 3
    FAULT = 4


class Machine:
    """Runs only when asked to, so a result never depends on the speed of this computer."""

    def __init__(self, elf: Path, sensors: Sensors | None = None, hang_seconds: float = 60.0) -> None:
        self.image = memory.load_image(Path(elf))
        self.sensors = sensors or Sensors()
        self.received = bytearray()  # from the host, not yet read by the firmware
        self.sent = bytearray()
        self.led = Led.OFF
        self.timer_masked_until = 0.0  # until this second the sampler is not called, as if it were held up
        self._hang_cycles = round(hang_seconds * CLOCK_HZ)
        self._uncounted = 0  # cycles spent idle or waiting for the bus
        self._last_poll = self._rest_until = 0
        self._timer: tuple[int, int, int] | None = None  # handler, stack, period
        self._next_tick = 0
        self._interrupted: tuple[Any, int] | None = None
        self._failure: BoardError | None = None
        self._cpu = self._power_on()
        self._counter = Counter(self._cpu, self.image.flash)
        # In the order of sm_call in arduino/virtual/emulator.h.
        self._calls: tuple[Callable[[int, int, int], int | None], ...] = (
            *(self._exit, self._read, self._write, self._idle, self._micros, self._enable_cache),
            *(self._i2c_write, self._i2c_read, self._analog, self._start_timer, self._leave_interrupt, self._set_led),
            *(self._stop_timer, self._imu_start, self._imu_backlog, self._imu_read),
        )

    def _power_on(self) -> unicorn.Uc:
        cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
        cpu.ctl_set_cpu_model(arm.UC_CPU_ARM_CORTEX_M4)
        flash_size, ram_size = memory.FLASH_END - memory.FLASH_START, memory.RAM_END - memory.STACK_BOTTOM
        cpu.mem_map(memory.FLASH_START, flash_size, unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC)
        cpu.mem_map(memory.STACK_BOTTOM, ram_size, unicorn.UC_PROT_READ | unicorn.UC_PROT_WRITE)
        cpu.mem_write(memory.FLASH_START, self.image.flash)
        cpu.reg_write(arm.UC_ARM_REG_SP, memory.STACK_TOP)
        cpu.reg_write(arm.UC_ARM_REG_PC, self.image.entry | 1)
        return cpu

    @property
    def seconds(self) -> float:
        return self._now / CLOCK_HZ

    @property
    def _now(self) -> int:
        return self._counter.elapsed + self._uncounted

    def run(self, seconds: float, until_sent: int | None = None) -> None:
        """Let `seconds` pass, or stop as soon as `until_sent` bytes are waiting for the host."""
        if self._failure:
            raise self._failure
        end = self._now + round(seconds * CLOCK_HZ)
        while (now := self._now) < end and (until_sent is None or len(self.sent) < until_sent):
            if now - self._last_poll > self._hang_cycles:
                self._fail(f"hung: it has not used its serial port for {self._hang_cycles / CLOCK_HZ:.3g} s")
            limit = end
            if self._timer and not self._interrupted:
                tick = max(self._next_tick, round(self.timer_masked_until * CLOCK_HZ))
                if now >= tick:
                    self._enter_interrupt(*self._timer)
                else:
                    limit = min(end, tick)
            self._rest_until = limit
            self._step(limit - now)

    def _step(self, cycles: int) -> None:
        try:
            stop = self._counter.run(cycles)
            if stop == Stop.TIME_IS_UP:
                return
            if stop == Stop.MISALIGNED:
                self._fail("crashed on a misaligned load or store")
            if stop == Stop.RUNNING:
                self._fail("stopped")
            if (exception := self._counter.state.exception) != SUPERVISOR_CALL:
                self._fail(f"crashed on {EXCEPTIONS.get(exception, f'processor exception {exception}')}")
            first, second, third, call = self._counter.state.arguments
            if call >= len(self._calls):
                self._fail(f"asked the emulator for the unknown service {call}")
            result = self._calls[call](first, second, third)
        except unicorn.UcError as error:
            if self._cpu.reg_read(arm.UC_ARM_REG_SP) < memory.STACK_BOTTOM + 128:
                self._fail(f"overflowed its stack of {memory.STACK_TOP - memory.STACK_BOTTOM:,} B")
            self._fail(f"crashed ({str(error).partition(' (')[0].lower()})")
        if result is not None:
            self._cpu.reg_write(arm.UC_ARM_REG_R0, result)

    def _fail(self, what: str) -> NoReturn:
        place = self.image.place(self._counter.state.block_address)
        self._failure = BoardError(f"The firmware on the virtual board {what}, near {place}.", CURE)
        raise self._failure

    def _enter_interrupt(self, handler: int, stack: int, period: int) -> None:
        self._next_tick += ((self._now - self._next_tick) // period + 1) * period
        self._interrupted = (self._cpu.context_save(), self._counter.state.falls_through_to)
        self._counter.totals.cycles += INTERRUPT_CYCLES
        self._counter.clear_it_state()
        self._cpu.reg_write(arm.UC_ARM_REG_SP, stack)
        self._cpu.reg_write(arm.UC_ARM_REG_PC, handler)

    def _leave_interrupt(self, *_: int) -> None:
        if not self._interrupted:
            self._fail("returned from an interrupt that it was not in")
        context, self._counter.state.falls_through_to = self._interrupted
        self._cpu.context_restore(context)
        self._interrupted = None

    def _exit(self, code: int, *_: int) -> None:
        self._fail(f"returned {code} from main()")

    def _read(self, address: int, capacity: int, _: int) -> int:
        self._last_poll = self._now
        taken = bytes(self.received[:capacity])
        if taken:
            self._cpu.mem_write(address, taken)
            del self.received[:capacity]
        return len(taken)

    def _write(self, address: int, count: int, _: int) -> None:
        self._last_poll = self._now
        self.sent += self._cpu.mem_read(address, min(count, memory.FLASH_END))

    def _idle(self, *_: int) -> None:
        longest = CLOCK_HZ // 1000 if self.received else LONGEST_REST_CYCLES
        self._uncounted += min(max(0, self._rest_until - self._now), longest)
        self._last_poll = self._now

    def _micros(self, *_: int) -> int:
        return self._now // (CLOCK_HZ // 1_000_000) & 0xFFFF_FFFF

    def _enable_cache(self, *_: int) -> None:
        self._counter.state.cache_on = 1

    def _i2c_write(self, device: int, register: int, value: int) -> int:
        self._uncounted += 3 * I2C_BYTE_CYCLES
        return self.sensors.i2c_write(self.seconds, device, register, value)

    def _i2c_read(self, device_and_register: int, address: int, count: int) -> int:
        content = self.sensors.i2c_read(self.seconds, *divmod(device_and_register, 256), min(count, 256))
        self._uncounted += (3 + count) * I2C_BYTE_CYCLES
        if content:
            self._cpu.mem_write(address, content)
        return content is not None

    def _analog(self, pin: int, *_: int) -> int:
        return self.sensors.analog(self.seconds, pin)

    def _imu_start(self, name_address: int, capacity: int, _: int) -> int:
        chip = self.sensors.imu.start(self.seconds)
        if chip is None:
            return 0
        self._cpu.mem_write(name_address, chip.name.encode()[: capacity - 1] + b"\0")
        return chip.rate_hz

    def _imu_backlog(self, address: int, *_: int) -> int:
        backlog = self.sensors.imu.backlog(self.seconds)
        self._uncounted += 5 * I2C_BYTE_CYCLES
        if backlog is not None:
            self._cpu.mem_write(address, struct.pack("<I?", *backlog))
        return backlog is not None

    def _imu_read(self, address: int, count: int, _: int) -> int:
        samples = self.sensors.imu.read(count)
        self._uncounted += count * IMU_SAMPLE_BYTES * I2C_BYTE_CYCLES
        if samples is not None:
            self._cpu.mem_write(address, samples.astype("<f4").tobytes())
        return samples is not None

    def _start_timer(self, handler: int, stack: int, period_ms: int) -> None:
        period = max(1, period_ms) * CLOCK_HZ // 1000
        self._timer, self._next_tick = (handler, stack, period), self._now + period

    def _stop_timer(self, *_: int) -> None:
        self._timer = None

    def _set_led(self, state: int, *_: int) -> None:
        self.led = Led(min(state, Led.FAULT))
