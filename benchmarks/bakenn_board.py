"""bakenn's generated C as firmware for the virtual board.

It gets the fastest of its kernels, its CMSIS-NN and -O3. It runs under the same firmware core and compiler as our
engines, so every figure means the same.
"""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

from device_bench.boards.virtual import build
from exporters.backends.firmware.sketch import firmware_root
from exporters.bundle import Bundle
from tinyml_smolk.errors import InputError

_COMPILE = (
    *(build.GCC, "-c", "-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=softfp"),
    *("-ffunction-sections", "-fdata-sections", "-fno-stack-protector"),
)


def import_bakenn() -> Any:
    try:
        import bakenn
    except ImportError as error:
        raise InputError("bakenn is not installed.", "Run `pip install -e '.[benchmark]'`.") from error
    return bakenn


def cortex_m4_options() -> dict[str, Any]:
    """Keywords for bakenn's compilers. bakenn_engine.c relies on the name."""
    bakenn = import_bakenn()
    options = bakenn.CBackendOptions(bakenn.KernelPolicy.STATIC_PRIORITY, enable_cmsis_nn=True, target=bakenn.CORTEX_M4)
    return {"name": "smolk", "backend_options": options, "target": bakenn.CORTEX_M4}


def sources_and_flags(artifacts: Any) -> tuple[list[Path], list[str]]:
    sources = [artifacts.model_source, artifacts.weights_source, artifacts.kernels_source, *artifacts.support_sources]
    includes = [f"-I{path}" for path in (artifacts.output_dir, *artifacts.support_include_dirs)]
    return sources, ["-O3", "-DBAKENN_CMSIS_NN_BUILTIN_MEMORY", *includes]


def link(bundle: Bundle, artifacts: Any) -> Path:
    """The ELF file of the bundle's firmware, with bakenn's code as its engine."""
    src = bundle.sketch_path / "src"
    core = [
        *sorted(src.glob("core/*.c")),
        *sorted(src.glob("firmware/*.c")),
        src / "model" / "signal_constants.c",
        firmware_root() / "virtual" / "main.c",
    ]
    sources, flags = sources_and_flags(artifacts)
    sources.append(Path(__file__).resolve().with_name("bakenn_engine.c"))
    with tempfile.TemporaryDirectory() as scratch:
        objects = [Path(scratch) / f"{source.stem}.o" for source in sources]
        for source, target in zip(sources, objects, strict=True):
            subprocess.run([*_COMPILE, *flags, f"-I{src.resolve()}", str(source), "-o", str(target)], check=True)
        return build.build_program([*core, *objects], src, "gcc")
