"""Builds a bundle's library for a Cortex-M as a user's CMake project does, and runs it on an emulated one."""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path

import cmake
import numpy as np
import pytest
import unicorn
from elftools.elf.elffile import ELFFile
from unicorn import arm_const as arm

from tests.arduino.library.building import HERE, run

CMAKE = Path(cmake.CMAKE_BIN_DIR, "cmake")
GCC = "arm-none-eabi-gcc"
CORES = {"M0+": arm.UC_CPU_ARM_CORTEX_M0, "M4": arm.UC_CPU_ARM_CORTEX_M4, "M33": arm.UC_CPU_ARM_CORTEX_M33}
FLAGS = {
    "M0+": "-mthumb -mcpu=cortex-m0plus",
    "M4": "-mthumb -mcpu=cortex-m4 -mfloat-abi=hard -mfpu=fpv4-sp-d16",
    "M33": "-mthumb -mcpu=cortex-m33 -mfloat-abi=softfp -mfpu=fpv5-sp-d16",
}
PROJECT = """\
cmake_minimum_required(VERSION 3.20)
project(firmware C)
add_subdirectory({library} library)
add_executable(firmware main.c)
target_link_libraries(firmware PRIVATE {name})
"""
MEMORY = """\
ENTRY(run)
SECTIONS {
  . = 0x10000;
  .text : { *(.text .text.* .rodata .rodata.* .ARM.ex*) }
  . = 0x20010000;
  .data : { *(.data .data.*) }
  .bss : { *(.bss .bss.* COMMON) }
}
"""
RAM, STACK_TOP, SAMPLES, VALUES, RETURN = 0x2000_0000, 0x2001_0000, 0x2010_0000, 0x2020_0000, 0x8000
PAINT = b"\xa5"


def write_project(bundle, folder):
    name = bundle.manifest.library.name
    main = (HERE / "run_on_cortex_m.c").read_text().replace("<library.h>", f"<{name}.h>")
    (folder / "main.c").write_text(re.sub(r"\bSM_", f"{name.upper()}_", re.sub(r"\bsm_", f"{name}_", main)))
    (folder / "CMakeLists.txt").write_text(PROJECT.format(library=bundle.library_path.as_posix(), name=name))
    (folder / "memory.ld").write_text(MEMORY)


def require_gcc():
    return shutil.which(GCC) or pytest.skip(f"needs {GCC}")


def build_with_cmake(bundle, folder, core):
    """Only CMAKE_C_FLAGS names the processor."""
    write_project(bundle, folder)
    settings = {"SYSTEM_NAME": "Generic", "TRY_COMPILE_TARGET_TYPE": "STATIC_LIBRARY"}
    settings["C_FLAGS"] = f"{FLAGS[core]} -Os -ffunction-sections -Wall -Wextra -Werror"
    settings["EXE_LINKER_FLAGS"] = f"-nostartfiles -Wl,--gc-sections -T {folder / 'memory.ld'}"
    settings["C_COMPILER"] = require_gcc()
    run(CMAKE, "-S", folder, "-B", folder / "build", *(f"-DCMAKE_{key}={value}" for key, value in settings.items()))
    run(CMAKE, "--build", folder / "build")
    return folder / "build" / "firmware"


def build_by_hand(bundle, folder, core):
    """The assembler is told of no processor."""
    write_project(bundle, folder)
    gcc, sources = require_gcc(), bundle.library_path / "src"
    run(gcc, "-c", *sources.rglob("*.S"), cwd=folder)
    flags = [*FLAGS[core].split(), "-Os", f"-I{sources}", "-ffunction-sections", "-Wl,--gc-sections", "-nostartfiles"]
    run(gcc, *flags, "-T", "memory.ld", "main.c", *sources.rglob("*.c"), *folder.glob("*.o"), "-lm", cwd=folder)
    return folder / "a.out"


@dataclass
class Outcome:
    values: np.ndarray
    stack_bytes: int
    is_tuned: bool


def emulate(elf_path, core, samples):
    cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
    cpu.ctl_set_cpu_model(CORES[core])
    cpu.mem_map(0, 0x10_0000)
    cpu.mem_map(RAM, 0x30_0000)
    with elf_path.open("rb") as file:
        elf = ELFFile(file)
        for segment in elf.iter_segments("PT_LOAD"):
            cpu.mem_write(segment["p_vaddr"], segment.data())
        entry, names = elf["e_entry"], [symbol.name for symbol in elf.get_section_by_name(".symtab").iter_symbols()]
    cpu.mem_write(RAM, PAINT * (STACK_TOP - RAM))
    cpu.mem_write(SAMPLES, samples.T.astype("<f4").tobytes())
    registers = {"R0": SAMPLES, "R1": samples.shape[1], "R2": VALUES, "SP": STACK_TOP, "LR": RETURN | 1}
    for register, value in registers.items():
        cpu.reg_write(getattr(arm, f"UC_ARM_REG_{register}"), value)
    cpu.emu_start(entry | 1, RETURN)
    values = np.frombuffer(cpu.mem_read(VALUES, 4 * cpu.reg_read(arm.UC_ARM_REG_R0)), "<f4")
    stack_bytes = len(cpu.mem_read(RAM, STACK_TOP - RAM).lstrip(PAINT))
    return Outcome(values, stack_bytes, any(name.endswith("_m4") for name in names))
