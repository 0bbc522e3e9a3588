"""Measures the bundled models as `smolk bench` does, and rewrites the README's table. It needs no data and no GCC.

python -m benchmarks.headline
"""

import tempfile
from pathlib import Path

from benchmarks.cases import Case
from benchmarks.measuring import WorkFolder
from benchmarks.tables import Cells, fill_table, markdown
from tinyml_smolk.files import write_atomically

README = Path(__file__).parents[1] / "README.md"
PURPOSES = {
    "ppg-live": "artifacts, resting heart rate",
    "ppg-motion": "heart rate in motion",
    "ppg-medium": "artifacts",
    "af-smolk": "atrial fibrillation, one lead",
    "af-ecgencode": "the same, twelve leads",
}


def cells(model: str, work: WorkFolder) -> Cells:
    case = Case(model)
    spec, timed = work.bundle(case).manifest.spec, work.timed(case, "clang")
    return {
        "model": f"`{model}`",
        "finds": PURPOSES[model],
        "window, s": f"{spec.window / spec.rate_hz:.0f}",
        "inference, ms": f"{timed['latency_ms']:.0f}",
        "RAM, KB": f"{timed['firmware_ram_bytes'] / 1024:.0f}",
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        work = WorkFolder(Path(folder), resume=False)
        rows = [cells(model, work) for model in PURPOSES]
    print(markdown(rows), end="")
    write_atomically(README, fill_table(README.read_text(encoding="utf-8"), "headline", rows))


if __name__ == "__main__":
    main()
