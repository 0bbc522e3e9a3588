import shutil
import sys
from pathlib import Path

import pytest

from device_bench.boards.virtual.build import build_firmware, build_program
from device_bench.boards.virtual.machine import Machine
from exporters.backends.firmware.sketch import firmware_root
from tinyml_smolk.errors import BoardError, InputError


def built(folder, text, name="main.c", compiler="clang"):
    (folder / name).write_text(text)
    return build_program([folder / name], firmware_root() / "src", compiler)


def test_builds_are_kept_by_content_not_by_place(toy, tmp_path):
    sketch = shutil.copytree(toy().sketch_path, tmp_path / "a b, é")
    assert build_firmware(sketch) == build_firmware(toy().sketch_path)
    with (sketch / "src/firmware/link.h").open("a") as header:
        header.write("static inline void f(int unused) {}\n")
    with pytest.raises(BoardError, match=r"Compiling the firmware failed.*unused"):
        build_firmware(sketch)


def test_data_is_copied_and_constructors_run_before_main(tmp_path):
    text = "volatile int x = 40; __attribute__((constructor)) void f(void) { x += 2; } int main(void) { return x; }"
    with pytest.raises(BoardError, match=r"returned 42 from main"):
        Machine(built(tmp_path, text)).run(1)


@pytest.mark.parametrize(
    ("array", "complaint"),
    [("char big[200001]", r"200,\d+ B of RAM.*200,000 B"), ("const char big[900000] = {1}", r"B of flash.*897,712 B")],
)
def test_firmware_over_the_nanos_limits_is_refused(tmp_path, array, complaint):
    with pytest.raises(BoardError, match=complaint):
        Machine(built(tmp_path, f"{array}; volatile int i; int main(void) {{ return *(volatile char *)&big[i]; }}"))


def test_a_file_that_is_not_such_firmware_is_refused(toy, tmp_path):
    whole = build_firmware(toy().sketch_path).read_bytes()
    for content in (b"", b"text", whole[:200], whole[:6000], Path(sys.executable).read_bytes()[:100_000]):
        (tmp_path / "bad.elf").write_bytes(content)
        with pytest.raises(InputError, match="not firmware for the virtual board"):
            Machine(tmp_path / "bad.elf")
    with pytest.raises(InputError, match="Cannot read"):
        Machine(tmp_path / "absent.elf")


def test_a_missing_gcc_is_named(toy, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(InputError, match="arm-none-eabi-gcc is not on the PATH"):
        build_firmware(toy().sketch_path, "gcc")
