"""Sequences priced on paper from the Cortex-M4 table."""

import io
import subprocess

import pytest
from elftools.elf.elffile import ELFFile

from device_bench.boards.virtual.build import TARGET_FLAGS, ZIG
from device_bench.boards.virtual.timing import block_cost

CYCLES = {
    "adds r0, #1; mul r1, r2, r3; mla r1, r2, r3, r1; smlad r0, r1, r2, r0": 4,
    "smlal r0, r1, r2, r3; smmlar r0, r1, r2, r0; ssat r0, #8, r0; mls r0, r1, r2, r3": 4,
    "ldr r0, [r1]": 2,
    "ldr r0, [r1]; ldrsh r2, [r1, #4]; vldr s0, [r1, #8]": 2 + 1 + 1,
    "ldr r0, [r1]; adds r3, #1; ldr r2, [r1, #4]": 2 + 1 + 2,
    "adds r1, #4; ldr r0, [r1]": 1 + 3,
    "lsls r2, #2; ldrb r0, [r1, r2]": 1 + 3,
    "cmp r1, #4; ldr r0, [r1]": 1 + 2,
    "ldr r1, [r0]; ldr r2, [r1]": 2 + 2,
    "ldr r0, [r1], #4; ldr r2, [r1], #4": 2 + 2,
    "ldr r0, [r1], #4; ldr r2, [r3], #4": 2 + 1,
    "umull r0, r9, r2, r3; ldr r0, [r9]": 1 + 3,
    "str r1, [r0]; ldr r0, [r1]": 1 + 2,
    "str r0, [r1, #4]; strb r0, [r1], #1; strh r0, [r1, r2]": 1 + 1 + 2,
    "ldrd r0, r1, [r2]; strd r0, r1, [r3]; ldr r4, [r2]": 3 + 3 + 2,
    "ldm r0!, {r1-r4}; ldr r5, [r6]": 5 + 2,
    "push {r4-r11, lr}; stmdb r0!, {r1, r2}": 10 + 3,
    "vldmia r0!, {s0-s7}; vpush {d8-d9}; vldr d0, [r1]; vstr s0, [r1]": 9 + 5 + 3 + 2,
    "sdiv r0, r1, r2; udiv r0, r1, r2": 7 + 7,
    "vmul.f32 s0, s1, s2; vadd.f32 s3, s4, s5": 2,
    "vmul.f32 s0, s1, s2; vadd.f32 s3, s3, s0": 3,
    "vmul.f32 s0, s1, s2; vmul.f32 s0, s4, s5": 2,
    "vcvt.f32.s32 s0, s0; vstr s0, [r0]": 1 + 1 + 2,
    "vcvtb.f32.f16 s1, s0; vmov r0, s1": 3,
    "vadd.f32 s0, s1, s2; vfma.f32 s0, s4, s5; vmls.f32 s6, s4, s5": 1 + 1 + 3 + 3,
    "vdiv.f32 s0, s1, s2; vsqrt.f32 s3, s4": 28,
    "vmov r0, r1, d0; vmov s0, r0": 2 + 1,
    "ite ls; ldrls r0, [r1]; ldrhi r0, [r2]": 1 + 2 + 1,
    "it ge; vdivge.f32 s0, s1, s2": 1 + 14,
}
# These start at a word, so an odd number of 16-bit instructions leaves the 32-bit ones after them straddling words.
WIDE = "mul r1, r2, r3; "
CYCLES |= {
    f"ldr r0, [r1]; {3 * WIDE}": 2 + 3 + 1,
    f"ldr.w r0, [r1]; {3 * WIDE}": 2 + 3,
    f"ldr r0, [r1]; {2 * WIDE}": 2 + 2,
    f"ldr r0, [r1]; {2 * WIDE} nop; {WIDE}": 2 + 4,
    f"adds r0, #1; {4 * WIDE}": 1 + 4,
    f"nop; ldr.w r0, [r4]; ldr.w r5, [r4]; {3 * WIDE}": 1 + 2 + 1 + 3 + 1,
    f"nop; ldrd r0, r5, [r4]; ldrd r6, r7, [r4]; {3 * WIDE}": 1 + 3 + 3 + 3 + 2,
}
# Cycles before the pipeline refill, and whether that is always due.
ENDINGS = {
    "1: b 1b": (1, True),
    "1: bls 1b": (1, False),
    "1: bl 1b": (1, True),
    "1: blt 1b": (1, False),
    "cbz r0, 1f; nop; 1:": (2, False),
    "bx lr": (1, True),
    "it eq; bxeq lr": (2, False),
    "pop {r4, pc}": (3, True),
    "it ne; popne {r4, pc}": (4, False),
    "add pc, r0": (1, True),
    "tbb [pc, r0]": (2, True),
    "ldr r0, [r1]; ldr pc, [r2]": (4, True),
    "adds r0, #1": (1, False),
}


@pytest.fixture(scope="module")
def machine_code(tmp_path_factory):
    folder, sequences = tmp_path_factory.mktemp("timing"), [*CYCLES, *ENDINGS]
    sections = "".join(f'.section .text.{index},"ax"\n{text}\n' for index, text in enumerate(sequences))
    (folder / "all.s").write_text(f".syntax unified\n.thumb\n{sections}")
    target = [flag for flag in TARGET_FLAGS["clang"] if not flag.startswith("-Wl")]
    subprocess.run([*ZIG, *target, "-mfloat-abi=softfp", "-c", "all.s", "-o", "all.o"], cwd=folder, check=True)
    elf = ELFFile(io.BytesIO((folder / "all.o").read_bytes()))
    return {text: elf.get_section_by_name(f".text.{index}").data() for index, text in enumerate(sequences)}


@pytest.mark.parametrize("sequence", CYCLES)
def test_cycles(machine_code, sequence):
    assert block_cost(machine_code[sequence]).cycles == CYCLES[sequence]


def test_straddling_depends_on_the_address(machine_code):
    code = machine_code[f"ldr.w r0, [r1]; {3 * WIDE}"]
    assert [block_cost(code, address).cycles for address in (0x10000, 0x10002)] == [5, 6]


@pytest.mark.parametrize("sequence", ENDINGS)
def test_endings(machine_code, sequence):
    cost = block_cost(machine_code[sequence])
    assert (cost.cycles, cost.always_jumps) == ENDINGS[sequence]
