"""Copies a sketch for a board that its sketch.yaml does not pin."""

import hashlib
import os
import shutil
from collections.abc import Mapping
from pathlib import Path

from platformdirs import user_cache_path


def staged_sketch(sketch: Path, macros: Mapping[str, int | str]) -> Path:
    """Returns a copy without profiles, so that the installed core builds it, and with `macros` in its options.h.

    No build property could carry them: each is one that some core needs for itself. The copy stays in the cache, under
    a name that repeats, so that a failed build can be run again by hand.
    """
    name = hashlib.sha256(os.fsencode(sketch.resolve())).hexdigest()[:16]
    copy = user_cache_path("tinyml-smolk") / "sketches" / name / sketch.name
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(sketch, copy, ignore=shutil.ignore_patterns("sketch.yaml"), copy_function=shutil.copyfile)
    definitions = "".join(f"#define {macro} {value}\n" for macro, value in macros.items())
    (copy / "options.h").write_bytes(definitions.encode() + (sketch / "options.h").read_bytes())
    return copy
