"""Counts an emulator's cycles and flash wait states through the native hooks in counter.c."""

import ctypes
import enum
import functools
import mmap

import unicorn
from unicorn.unicorn_py3.unicorn import uclib

from device_bench.boards.virtual import build, timing
from device_bench.boards.virtual.memory import COUNTERS, FLASH_END, FLASH_START, PAGE, RAM_END, STACK_BOTTOM

FLASH_WAITS = 2  # cycles that flash adds to each data word, and to each line of uncached code
MISS_WAITS = 3
CACHE_LINES = 128
# Watching RAM accesses for their alignment is 30 times slower, so it is done for a while after new code is met, and
# again at intervals.
WATCHED_CYCLES = 2_000
WATCH_INTERVAL_CYCLES = 500_000


class Stop(enum.IntEnum):
    RUNNING = 0
    TIME_IS_UP = 1
    UNPRICED_BLOCK = 2
    EXCEPTION = 3
    MISALIGNED = 4


class _Totals(ctypes.Structure):
    _fields_ = (("cycles", ctypes.c_uint64), ("waits", ctypes.c_uint64))


class _Block(ctypes.Structure):
    _fields_ = (
        ("size", ctypes.c_uint16),
        ("always_jumps", ctypes.c_uint16),
        ("cycles", ctypes.c_uint32),
        ("cached_at", ctypes.c_uint64),
    )


class _State(ctypes.Structure):
    _fields_ = (
        *(
            (name, ctypes.c_void_p)
            for name in ("start", "stop", "read_register", "write_register", "totals", "blocks", "code")
        ),
        *((name, ctypes.c_uint64) for name in ("stop_at", "cache_fills")),
        *((name, ctypes.c_uint32) for name in ("refill_cycles", "flash_waits", "miss_waits", "cache_on")),
        *((name, ctypes.c_uint32) for name in ("status_register", "program_counter", "first_argument")),
        *((name, ctypes.c_uint32) for name in ("stop_reason", "exception")),
        ("arguments", ctypes.c_uint32 * 4),
        *((name, ctypes.c_uint32) for name in ("block_address", "block_size", "falls_through_to")),
        ("lines", ctypes.c_uint32 * CACHE_LINES),
    )


@functools.cache
def _hooks() -> ctypes.CDLL:
    return ctypes.CDLL(str(build.build_counter()))


class Counter:
    """No Python runs inside the emulator, where an exception or Ctrl-C would be lost: the hooks stop it instead."""

    def __init__(self, cpu: unicorn.Uc, flash: bytes) -> None:
        self._cpu = cpu
        self._code = ctypes.create_string_buffer(bytes(FLASH_START) + flash, FLASH_END)
        self.totals = _Totals.from_buffer(mmap.mmap(-1, PAGE))
        self._blocks = (_Block * (FLASH_END // 2))()
        self.state = _State(
            start=ctypes.cast(uclib.uc_emu_start, ctypes.c_void_p),
            stop=ctypes.cast(uclib.uc_emu_stop, ctypes.c_void_p),
            read_register=ctypes.cast(uclib.uc_reg_read, ctypes.c_void_p),
            write_register=ctypes.cast(uclib.uc_reg_write, ctypes.c_void_p),
            status_register=unicorn.arm_const.UC_ARM_REG_CPSR,
            program_counter=unicorn.arm_const.UC_ARM_REG_PC,
            first_argument=unicorn.arm_const.UC_ARM_REG_R0,
            code=ctypes.addressof(self._code),
            totals=ctypes.addressof(self.totals),
            blocks=ctypes.addressof(self._blocks),
            cache_fills=1,
            refill_cycles=timing.REFILL_CYCLES,
            flash_waits=FLASH_WAITS,
            miss_waits=MISS_WAITS,
        )
        cpu.mem_map_ptr(COUNTERS, PAGE, unicorn.UC_PROT_READ, ctypes.addressof(self.totals))
        self._attach(unicorn.UC_HOOK_BLOCK, "on_block")
        self._attach(unicorn.UC_HOOK_MEM_READ, "on_flash_read")
        self._attach(unicorn.UC_HOOK_INTR, "on_exception")
        self._alignment_hook = self._watch_start = 0

    def _attach(self, kind: int, name: str, start: int = FLASH_START, end: int = FLASH_END) -> int:
        # Uc.hook_add would wrap the function in a Python callback.
        function = ctypes.cast(getattr(_hooks(), name), ctypes.c_void_p)
        handle, state = ctypes.c_size_t(), ctypes.addressof(self.state)
        status = uclib.uc_hook_add(self._cpu._uch, ctypes.byref(handle), kind, function, state, start, end - 1)
        if status != unicorn.UC_ERR_OK:
            raise unicorn.UcError(status)
        return handle.value

    @property
    def elapsed(self) -> int:
        return self.totals.cycles + self.totals.waits

    def run(self, cycles: int) -> Stop:
        """Run until an exception, or at most to the first block boundary after `cycles` more have elapsed."""
        state, end = self.state, self.elapsed + cycles
        while True:
            state.stop_at = min(end, self._watch_alignment())
            if status := _hooks().resume(self._cpu._uch, ctypes.byref(state)):
                raise unicorn.UcError(status)
            if state.stop_reason != Stop.UNPRICED_BLOCK:
                return Stop(state.stop_reason)
            address, size = state.block_address, state.block_size
            cost = timing.block_cost(bytes(self._cpu.mem_read(address, size)), address)
            self._blocks[address // 2] = _Block(size, cost.always_jumps, cost.cycles)
            self._watch_start = self.elapsed

    def _watch_alignment(self) -> int:
        """Attach or detach the hook, and return when that is next due."""
        if self.elapsed >= self._watch_start + WATCH_INTERVAL_CYCLES:
            self._watch_start = self.elapsed
        wanted = self.elapsed < self._watch_start + WATCHED_CYCLES
        if wanted and not self._alignment_hook:
            accesses = unicorn.UC_HOOK_MEM_READ | unicorn.UC_HOOK_MEM_WRITE
            self._alignment_hook = self._attach(accesses, "on_ram_access", STACK_BOTTOM, RAM_END)
            self._cpu.ctl(unicorn.UC_CTL_TLB_FLUSH, unicorn.UC_CTL_IO_WRITE)  # or pages in use would bypass it
        elif self._alignment_hook and not wanted:
            uclib.uc_hook_del(self._cpu._uch, self._alignment_hook)
            self._alignment_hook = 0
        return self._watch_start + (WATCHED_CYCLES if wanted else WATCH_INTERVAL_CYCLES)

    def clear_it_state(self) -> None:
        """As the processor does when it takes an interrupt in the middle of an IT block."""
        _hooks().clear_it_state(self._cpu._uch, ctypes.byref(self.state))
