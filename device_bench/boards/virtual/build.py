"""Compiles firmware for the virtual board, and keeps each result under a hash of all that went into it."""

import hashlib
import importlib.metadata
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Literal

import platformdirs

from exporters.backends.firmware.sketch import firmware_root
from tinyml_smolk.errors import BoardError, InputError
from tinyml_smolk.files import write_atomically
from tinyml_smolk.progress import note

Compiler = Literal["clang", "gcc"]

ZIG = (sys.executable, "-m", "ziglang", "cc")
GCC = "arm-none-eabi-gcc"
WARNINGS = ("-Wall", "-Wextra", "-Werror")
# The Arduino core's own, so that the code is as near as it can be to what the IDE builds.
CORE_FLAGS = (
    *("-Os", "-std=gnu11", "-mfloat-abi=softfp", "-funsigned-char", "-fomit-frame-pointer"),
    *("-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections", "-g"),
)
TARGET_FLAGS = {
    "clang": ("-target", "thumb-freestanding-eabi", "-mcpu=cortex_m4+vfp4d16sp", "-Wl,--entry=sm_reset"),
    "gcc": ("-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-nostartfiles", "-Wl,-z,noexecstack"),
}
SOURCE_FOLDERS = ("core", "firmware", "engines/native", "model")
_INCLUDE = re.compile(r'#\s*include\s*"([^"]+)"')


def build_firmware(sketch: Path, compiler: Compiler = "clang") -> Path:
    """The ELF file of a sketch's firmware and `native` engine, on the virtual port."""
    folders = [sketch / "src" / folder for folder in SOURCE_FOLDERS]
    sources = sorted(path for folder in folders for path in folder.rglob("*") if path.suffix in (".c", ".S"))
    return build_program([*sources, firmware_root() / "virtual" / "main.c"], sketch / "src", compiler)


def build_program(sources: Sequence[Path], include: Path, compiler: Compiler = "clang") -> Path:
    """Link sources that have a main() with the virtual port. `include` is a sketch's src/."""
    if compiler not in TARGET_FLAGS:
        raise InputError(f"The compiler {compiler!r} is unknown.", "Use clang or gcc.")
    port = firmware_root() / "virtual"
    flags = [*TARGET_FLAGS[compiler], *CORE_FLAGS, *WARNINGS, "-DSM_ENGINE_TFLM=0"]
    driver, version = _gcc() if compiler == "gcc" else (ZIG, importlib.metadata.version("ziglang"))
    inputs = [*sources, *sorted(include.rglob("*.h")), *include.parent.glob("options.h"), *sorted(port.iterdir())]
    name = f"{_digest([version, *flags], inputs)}.elf"
    if _cache_path(name).is_file():
        return _cache_path(name)
    note("Compiling the firmware for the virtual board.")
    compiling = [*driver, *(flag for flag in flags if not flag.startswith(("-Wl,", "-nostartfiles"))), "-c"]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        linked = pool.map(lambda source: _object_or_source(source, compiling, version), sources)
    files = [str(path.resolve()) for path in (*linked, port / "startup.c", port / "port.c")]
    command = [*driver, *flags, f"-I{include.resolve()}", "-T", str(port / "link.ld"), *files]
    return _cached(name, command, "the firmware")


def _object_or_source(source: Path, compiling: Sequence[str], version: str) -> Path:
    """Compiles a kernel once for all models. A source that reads beyond its folder may depend on the model."""
    if source.parent.name != "native":
        return source
    files = [source]
    for file in files:
        for header in _INCLUDE.findall(file.read_text(encoding="utf-8", errors="replace")):
            if "/" in header or not source.with_name(header).is_file():
                return source
            if source.with_name(header) not in files:
                files.append(source.with_name(header))
    return _cached(f"{_digest([version, *compiling], files)}.o", [*compiling, str(source.resolve())], "the firmware")


def build_counter() -> Path:
    """The cycle counter's hooks, as a library for this computer."""
    source = Path(__file__).with_name("counter.c")
    flags = ["-shared", "-O2", "-mcpu=baseline", "-fno-stack-protector", *WARNINGS]
    if sys.platform == "linux":
        flags.append("-nostdlib")  # or zig first spends seconds on stubs of a C library that is not used
    suffix = {"win32": "dll", "darwin": "dylib"}.get(sys.platform, "so")
    name = f"counter-{_digest([platform.machine(), *flags], [source])}.{suffix}"
    return _cached(name, [*ZIG, *flags, str(source)], "the cycle counter")


def _gcc() -> tuple[tuple[str, ...], str]:
    path = shutil.which(GCC)
    if path is None:
        raise InputError(
            f"{GCC} is not on the PATH.", "Install it (gcc-arm-none-eabi on Debian), or leave out --compiler."
        )
    return (path,), subprocess.run([path, "--version"], capture_output=True, text=True, errors="replace").stdout


def _digest(settings: Iterable[str], files: Iterable[Path]) -> str:
    digest = hashlib.sha256("\0".join(settings).encode())
    for path in files:
        digest.update(os.fsencode(path.name) + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:24]


def _cache_path(name: str) -> Path:
    return platformdirs.user_cache_path("tinyml-smolk") / "virtual" / name


def _cached(name: str, command: list[str], what: str) -> Path:
    result = _cache_path(name)
    if result.is_file():
        return result
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch) / name
        run = subprocess.run(
            [*command, "-o", str(output)], cwd=scratch, capture_output=True, text=True, errors="replace"
        )
        if run.returncode:
            lines = run.stderr.strip().splitlines() or [f"exit code {run.returncode}"]
            reason = next((line for line in lines if "error" in line.lower() or "undefined" in line), lines[-1])
            raise BoardError(
                f"Compiling {what} failed ({reason.strip()}).", "If the sketch was edited, export the bundle again."
            )
        write_atomically(result, output.read_bytes())
    return result
