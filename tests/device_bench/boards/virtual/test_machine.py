import re
import struct
from pathlib import Path
from typing import NamedTuple

import pytest

from device_bench.boards.virtual.build import build_program
from device_bench.boards.virtual.machine import Machine
from exporters.backends.firmware.sketch import firmware_root
from tinyml_smolk.errors import BoardError

HERE = Path(__file__).parent
ROUTINES = re.findall(r"^  \.word ([a-z_]+)$", (HERE / "routines.S").read_text(), re.MULTILINE)


class Reply(NamedTuple):
    value: int
    cycles: int
    waits: int
    stack: int


@pytest.fixture(scope="module")
def elf():
    return build_program([HERE / "probe.c", HERE / "routines.S"], firmware_root() / "src")


@pytest.fixture
def call(elf):
    machine = Machine(elf, hang_seconds=0.5)

    def run(name, argument=0):
        machine.received += struct.pack("<II", ROUTINES.index(name), argument)
        machine.run(2, until_sent=16)
        reply = Reply(*struct.unpack("<4I", machine.sent))
        machine.sent.clear()
        return reply

    return run


def per_turn(call, name):
    call(name, 10)
    short, long = call(name, 10), call(name, 110)
    return (long.cycles - short.cycles) / 100, (long.waits - short.waits) / 100


@pytest.mark.parametrize(
    ("name", "cycles", "waits"),
    [
        ("count_down", 1 + 3, 0),
        ("jump_to_next", 3 + 1 + 3, 0),
        ("read_flash", 3 + 2 + 1 + 3, 3 * 2),
        ("long_loop", 2045 + 1 + 3, 4096 / 16 * 3),
        ("conditional_across_pages", 7 + 3, 0),
    ],
)
def test_loops_cost_what_the_table_says(call, name, cycles, waits):
    call("sm_port_start")
    assert per_turn(call, name) == (cycles, waits)


def test_without_the_cache_every_line_waits_but_cycles_stay(call):
    assert per_turn(call, "count_down") == (4, 2)


@pytest.mark.parametrize("name", ["count_down", "conditional_across_pages", "conditional_flash_read"])
def test_code_costs_the_same_when_it_is_first_met(call, name):
    assert call(name, 3).cycles == call(name, 3).cycles


@pytest.mark.parametrize(
    ("name", "each"), [("conditional_flash_read", 6), ("conditional_across_pages", 3), ("sum_floats", 1)]
)
def test_interrupts_and_hooks_leave_results_alone(call, name, each):
    call("start_timer", 1)
    first, second = call("count_ticks").value, call("count_ticks").value
    reply = call(name, 200_000)
    assert reply.value == each * 200_000
    ticks = call("count_ticks").value - second - 2 * (second - first)  # the probe itself takes some
    assert ticks == pytest.approx((reply.cycles + reply.waits) / 64_000, abs=2)


def test_a_misaligned_pair_faults_as_on_the_chip(call):
    call("count_down", 1_000_000)
    call("load_pair", 4)
    with pytest.raises(BoardError, match=r"misaligned.* in load_pair\(\)"):
        call("load_pair", 2)


def test_the_stack_mark_is_exact(call):
    assert call("use_stack", 5000).stack - call("use_stack", 1000).stack == 4000


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("overflow_stack", "overflowed its stack of 32,768 B"),
        ("read_nowhere", "invalid memory read"),
        ("write_flash", "write-protected"),
        ("undefined", "instruction"),
        ("jump_to_ram", "crashed"),
        ("spin", "hung"),
    ],
)
def test_a_fault_is_named_with_its_function_and_stays(call, name, complaint):
    for routine in (name, "count_ticks"):
        with pytest.raises(BoardError, match=rf"{complaint}.* in {name}\(\)"):
            call(routine)
