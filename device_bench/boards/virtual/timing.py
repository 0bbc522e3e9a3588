"""The Cortex-M4 timing table: cycles for a basic block at zero wait states."""

import re
from dataclasses import dataclass

import capstone

# A taken branch costs its own cycle and this, to refill the pipeline.
REFILL_CYCLES = 2
# Division takes 2 to 12 cycles, depending on the operands.
DIVISION_CYCLES = 7
# Code is fetched a word at a time. An instruction of several cycles takes one more if it is followed by this many
# 32-bit instructions that each straddle two words.
STALLING_STRADDLES = 3
WORD_BYTES = 4

LOADS = {"ldr", "ldrb", "ldrh", "ldrsb", "ldrsh", "ldrex", "vldr"}
STORES = {"str", "strb", "strh"}
LOAD_LISTS = {"ldm", "ldmdb", "pop", "vldmia", "vldmdb", "vpop"}
STORE_LISTS = {"stm", "stmdb", "push", "vstmia", "vstmdb", "vpush"}
FLOAT_ARITHMETIC = {"vadd", "vsub", "vmul", "vnmul", "vcvt", "vcvtr", "vcvtb", "vcvtt"}
BRANCHES = {"b", "bl", "bx", "blx", "tbb", "tbh"}
LONG_MULTIPLIES = {"smull", "umull", "smlal", "umlal", "umaal", "smlald", "smlaldx", "smlsld", "smlsldx"}
LONG_MULTIPLIES |= {"smlalbb", "smlalbt", "smlaltb", "smlaltt"}
TESTS = {"cmp", "cmn", "tst", "teq", "cbz", "cbnz", "vcmp", "vcmpe"}
FIXED_CYCLES = {
    **dict.fromkeys(("ldrd", "strd"), 3),
    **dict.fromkeys(("sdiv", "udiv"), DIVISION_CYCLES),
    **dict.fromkeys(("vfma", "vfms", "vfnma", "vfnms", "vmla", "vmls", "vnmla", "vnmls"), 3),
    **dict.fromkeys(("vdiv", "vsqrt"), 14),
    **dict.fromkeys(("tbb", "tbh", "vstr", "strex"), 2),
}
NAMED = {
    "vmov",
    "mov",
    "add",
    *LOADS,
    *STORES,
    *LOAD_LISTS,
    *STORE_LISTS,
    *FLOAT_ARITHMETIC,
    *BRANCHES,
    *LONG_MULTIPLIES,
    *TESTS,
    *FIXED_CYCLES,
}
CONDITIONS = {"eq", "ne", "hs", "lo", "mi", "pl", "vs", "vc", "hi", "ls", "ge", "lt", "gt", "le"}
REGISTER = re.compile(r"\b(?:[rsd]\d+|sb|sl|fp|ip|sp|lr|pc)\b")

_disassembler = capstone.Cs(capstone.CS_ARCH_ARM, capstone.CS_MODE_THUMB | capstone.CS_MODE_MCLASS)


@dataclass(frozen=True)
class BlockCost:
    cycles: int  # without the refill after a taken branch
    always_jumps: bool  # the pipeline is refilled even if the target is the next instruction


@dataclass(frozen=True)
class _Instruction:
    name: str  # without condition, width or data type
    conditional: bool
    operands: str

    @property
    def registers(self) -> list[str]:
        return REGISTER.findall(self.operands)

    @property
    def address(self) -> list[str]:
        return REGISTER.findall(self.operands.partition("[")[2])

    @property
    def listed(self) -> list[str]:
        return REGISTER.findall(self.operands.partition("{")[2])

    @property
    def results(self) -> list[str]:
        if self.name in LOAD_LISTS:
            return self.listed
        if self.name in STORES | STORE_LISTS | BRANCHES | TESTS | {"strd", "vstr"}:
            return []
        return self.registers[: 2 if self.name in LONG_MULTIPLIES or self.name == "ldrd" else 1]

    @property
    def written(self) -> list[str]:
        """The results, and a base register that is written back."""
        if self.name in ("push", "pop", "vpush", "vpop"):
            return [*self.results, "sp"]
        if "!" in self.operands or "], " in self.operands:
            return [*self.results, (self.address or self.registers)[0]]
        return self.results

    @property
    def sources(self) -> set[str]:
        names = self.registers[len(self.results) :] if self.name not in LOAD_LISTS else []
        if FIXED_CYCLES.get(self.name) == 3 and self.name.startswith("v"):
            names = self.registers  # it accumulates
        return {word for name in names for word in _words(name)}


_NO_INSTRUCTION = _Instruction("nop", False, "")


def block_cost(code: bytes, address: int = 0) -> BlockCost:
    """Price Thumb code that runs straight through. An instruction in an IT block costs the same if it is skipped."""
    cycles, previous = len(fetch_stalls(code, address)), _NO_INSTRUCTION
    for _, _, mnemonic, operands in _disassembler.disasm_lite(code, address):
        instruction = _parse(mnemonic, operands)
        cycles += _cycles(instruction, previous)
        if previous.name in FLOAT_ARITHMETIC and previous.results[0] in instruction.sources:
            cycles += 1
        previous = instruction
    jumps = previous.name in BRANCHES or "pc" in previous.results
    return BlockCost(max(cycles, 1), jumps and not previous.conditional)


def fetch_stalls(code: bytes, address: int = 0) -> list[int]:
    """Finds the addresses of the instructions that take a cycle more because the code after them straddles words."""
    listing = list(_disassembler.disasm_lite(code, address))
    straddles = [size == WORD_BYTES and place % WORD_BYTES != 0 for place, size, _, _ in listing]
    stalls, previous = [], _NO_INSTRUCTION
    for index, (place, _, mnemonic, operands) in enumerate(listing):
        instruction = _parse(mnemonic, operands)
        following = straddles[index + 1 : index + 1 + STALLING_STRADDLES]
        if _cycles(instruction, previous) > 1 and sum(following) == STALLING_STRADDLES:
            stalls.append(place)
        previous = instruction
    return stalls


def _parse(mnemonic: str, operands: str) -> _Instruction:
    name = mnemonic.partition(".")[0]
    conditional = name not in NAMED and name[-2:] in CONDITIONS and name[:-2] in NAMED
    return _Instruction(name[:-2] if conditional else name, conditional, operands)


def _cycles(instruction: _Instruction, previous: _Instruction) -> int:
    name = instruction.name
    if name in ("vldr", "vstr") and instruction.operands.startswith("d"):
        return 3
    if name in LOADS:
        pipelined = previous.name in LOADS and "pc" not in instruction.results
        waits_for_address = any(register in previous.written for register in instruction.address)
        return (1 if pipelined else 2) + waits_for_address
    if name in STORES:
        return 1 if len(instruction.address) == 1 else 2
    if name in LOAD_LISTS or name in STORE_LISTS:
        return 1 + sum(len(_words(register)) for register in instruction.listed)
    if name == "vmov" and len(instruction.registers) > 2:
        return 2
    return FIXED_CYCLES.get(name, 1)


def _words(register: str) -> list[str]:
    """A double register is two single ones."""
    if not register.startswith("d"):
        return [register]
    return [f"s{2 * int(register[1:]) + half}" for half in (0, 1)]
