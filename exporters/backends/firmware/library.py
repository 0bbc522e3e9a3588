"""Assembles a bundle's library/ and library.zip: the sketch's own sources, less sensor and link, under one name."""

import dataclasses
import re
import zipfile
from pathlib import Path

from exporters.backends.firmware.naming import our_names, renamed
from exporters.backends.firmware.sensing import library_of
from exporters.backends.firmware.signal_constants import label_names, state_bytes
from exporters.backends.firmware.sketch import Sources, firmware_root, read_sources, write_sources
from exporters.backends.firmware.stack import stack_bytes
from exporters.bundle import LIBRARY_FOLDER, LIBRARY_ZIP, Library, Manifest
from tinyml_smolk.hardware.sensors import MAX30102
from tinyml_smolk.signal import sliding
from tinyml_smolk.tasks import task_of

_SHARED = re.compile(r"(core|engines|model)/|config\.h")
_ALSO_PUBLIC = {"SM_PLAIN_C", "sm_csv"}
_ANALOG_PINS = 8
# In the sketch the header is src/library.h, beside the folders. In a library only NAME.h may be on the include path.
_INCLUDES = {
    '"../library.h"': '"../../{name}.h"',
    '"../options.h"': '"../{name}_options.h"',
    "<library.h>": "<{name}.h>",
}


def with_library(manifest: Manifest, library: Library, model_source: str) -> Manifest:
    """Adds the library's record, with the memory that it needs around the generated C in `model_source`."""
    state = state_bytes(dataclasses.replace(manifest, library=library))
    sized = dataclasses.replace(library, state_bytes=state, stack_bytes=stack_bytes(manifest.spec, model_source))
    return dataclasses.replace(manifest, library=sized)


def write_library(bundle: Path, manifest: Manifest) -> None:
    """From the sketch that is already in the folder `bundle`. The caller makes the write atomic."""
    sources = library_sources(manifest, read_sources(bundle / "sketch" / "src"))
    write_sources(bundle / LIBRARY_FOLDER, sources)
    with zipfile.ZipFile(bundle / LIBRARY_ZIP, "w") as archive:
        for path, text in sources.items():
            entry = zipfile.ZipInfo(f"{library_of(manifest).name}/{path}")  # undated, so that exports repeat exactly
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, text, zipfile.ZIP_DEFLATED)


def library_sources(manifest: Manifest, sketch: Sources) -> Sources:
    name = library_of(manifest).name
    around = read_sources(firmware_root() / "library")
    options = around.pop("options.h")
    header = re.sub(r'#include "(?=core/|model/|config)', f'#include "{name}/', sketch["library.h"])
    constants = _stack_constant(manifest) + _label_constants(manifest)
    header = _summary(manifest) + header.replace("/* The model sees", constants + "/* The model sees")
    sources = {
        **{path: text.replace("@NAME@", name) for path, text in around.items() if _suits(path, manifest)},
        f"src/{name}.h": header,
        f"src/{name}_options.h": options,
        **{f"src/{name}/{path}": text for path, text in sketch.items() if _SHARED.match(path)},
    }
    public = our_names(header) | our_names(options) | our_names(sketch["core/max30102.h"]) | _ALSO_PUBLIC
    return {path: _relocated(renamed(text, name, public), name) for path, text in sources.items()}


def _relocated(text: str, name: str) -> str:
    for old, new in _INCLUDES.items():
        text = text.replace(f"#include {old}", f"#include {new.format(name=name)}")
    return text.replace(" in options.h", f" in {name}_options.h")


def _suits(path: str, manifest: Manifest) -> bool:
    """An example is left out if its sensor cannot feed this model."""
    channels = 0 if manifest.spec.tensor_shape else len(manifest.spec.channels)
    if path.startswith("examples/Max30102/"):
        return channels == 1 and library_of(manifest).sensor_hz in MAX30102.rates_hz
    return not path.startswith("examples/AnalogSensor/") or 1 <= channels <= _ANALOG_PINS


def _summary(manifest: Manifest) -> str:
    spec = manifest.spec
    seconds = 1 if spec.kind.tracks_rate else sliding.hop(spec) / spec.rate_hz
    lines = [
        f"{manifest.name}, in {manifest.precision}. Written by `smolk export`.",
        f"Samples: {', '.join(spec.channels)}, at {library_of(manifest).sensor_hz:g} Hz.",
        f"Values: {', '.join(task_of(spec).names(spec))}, "
        + (f"at {spec.rate_hz:g} Hz." if spec.kind.per_sample else f"for each {seconds:g} s."),
    ]
    plain = (re.sub(r"[^\w ,.:`()+-]", "_", line[:400], flags=re.ASCII) for line in lines)
    return "/* " + "\n   ".join(plain) + " */\n\n"


def _stack_constant(manifest: Manifest) -> str:
    comment = "/* The most stack that a call needs on a Cortex-M with the native engine. Add your own code's. */"
    return f"{comment}\n#define SM_STACK_BYTES {library_of(manifest).stack_bytes}\n\n"


def _label_constants(manifest: Manifest) -> str:
    words = ["_".join(re.findall(r"[A-Z0-9]+", label.upper())) for label in label_names(manifest.spec)]
    lines = [f"  SM_LABEL_{word} = {number}" for number, word in enumerate(words) if word and words.count(word) == 1]
    return "enum {\n" + ",\n".join(lines) + "\n};\n\n" if lines else ""
