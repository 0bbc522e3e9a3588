"""The virtual board's memory map, and firmware images held to the Nano's limits."""

import io
from dataclasses import dataclass
from pathlib import Path

from elftools.elf.elffile import ELFFile
from elftools.elf.sections import SymbolTableSection

from tinyml_smolk.errors import BoardError, InputError, first_line
from tinyml_smolk.hardware.boards import NANO

PAGE = 4096
FLASH_START = 0x0001_0000
FLASH_END = FLASH_START + NANO.flash_bytes
STACK_BOTTOM = 0x2000_0000
STACK_TOP = STACK_BOTTOM + 32_768
RAM_END = STACK_BOTTOM + NANO.ram_bytes
COUNTERS = 0x4000_0000


@dataclass(frozen=True)
class Image:
    entry: int
    flash: bytes
    static_ram_bytes: int
    functions: tuple[tuple[int, int, str], ...]  # start, end, name

    def place(self, address: int) -> str:
        """An address, with the function that it lies in."""
        names = (name for start, end, name in self.functions if start <= address < end)
        return next((f"{address:#x} in {name}()" for name in names), f"{address:#x}")


def load_image(path: Path) -> Image:
    try:
        image = _parse(ELFFile(io.BytesIO(path.read_bytes())))
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}).", "Check the path.") from error
    except BoardError:
        raise
    except Exception as error:  # pyelftools lets its parser's own errors through
        raise InputError(
            f"{path} is not firmware for the virtual board ({first_line(error)}).",
            "Link it for a Cortex-M4 with the files in arduino/virtual/.",
        ) from error
    return image


def _parse(elf: ELFFile) -> Image:
    if elf["e_machine"] != "EM_ARM" or elf["e_type"] != "ET_EXEC":
        raise ValueError("it is not an Arm executable")
    segments = list(elf.iter_segments("PT_LOAD"))
    stored = [segment for segment in segments if segment["p_filesz"] and segment["p_paddr"] >= FLASH_START]
    in_ram = [segment for segment in segments if segment["p_vaddr"] >= STACK_BOTTOM]
    if not FLASH_START <= elf["e_entry"] < STACK_BOTTOM or any(s["p_vaddr"] < STACK_TOP for s in in_ram):
        raise ValueError("it was linked for another memory map")
    flash_bytes = max(segment["p_paddr"] + segment["p_filesz"] for segment in stored) - FLASH_START
    ram_bytes = max((segment["p_vaddr"] + segment["p_memsz"] - STACK_TOP for segment in in_ram), default=0)
    for memory, needed, budget in (("flash", flash_bytes, NANO.flash_budget), ("RAM", ram_bytes, NANO.ram_budget)):
        if needed > budget:
            raise BoardError(
                f"The firmware needs {needed:,} B of {memory}, and the Nano has {budget:,} B to spare.",
                "Use a smaller model or a shorter window. `smolk compare` shows whether another precision fits.",
            )
    flash = bytearray(flash_bytes)
    for segment in stored:
        start, content = segment["p_paddr"] - FLASH_START, segment.data()
        if len(content) != segment["p_filesz"]:
            raise ValueError("it is cut short")
        flash[start : start + len(content)] = content
    return Image(elf["e_entry"], bytes(flash), ram_bytes, _functions(elf))


def _functions(elf: ELFFile) -> tuple[tuple[int, int, str], ...]:
    table = elf.get_section_by_name(".symtab")
    if not isinstance(table, SymbolTableSection):
        return ()
    symbols = (symbol for symbol in table.iter_symbols() if symbol["st_info"]["type"] == "STT_FUNC")
    return tuple((s["st_value"] & ~1, (s["st_value"] & ~1) + s["st_size"], s.name) for s in symbols)
