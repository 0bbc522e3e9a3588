"""Measures every bundled model, precision and mode on the virtual board, and rewrites docs/benchmarks.md's table.

python -m benchmarks.run --ppg DATA --cinc DATA --chapman DATA --work DIR
"""

import argparse
import json
import shutil
from pathlib import Path
from typing import Any

from benchmarks.bakenn_baseline import measure_bakenn
from benchmarks.tables import Row, publish
from device_bench.bench import bench
from device_bench.boards.virtual.build import GCC, Compiler
from exporters.bundle import Bundle, Precision, load_bundle
from exporters.checks.parity import check_parity, decimation_factor
from exporters.export import export_model
from tinyml_smolk.checkpoints import load_model
from tinyml_smolk.datasets.load import load_windows
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.files import write_atomically
from tinyml_smolk.progress import note

BY_HAND = Path(__file__).with_name("measured_by_hand.json")
PPG_MODELS = ("ppg-small", "ppg-medium", "ppg-large")
PRECISIONS: tuple[Precision, ...] = ("int8", "float16", "float32")
ELF_NAME = "tflm.elf"


def measure_native(bundle: Bundle, data: Windows) -> Row:
    """Cycles do not depend on the signal to speak of, so one window is timed and all are scored on the desktop."""
    manifest, scored = bundle.manifest, check_parity(bundle, data)
    row: Row = {
        "model": manifest.name,
        "precision": manifest.precision,
        "factor": decimation_factor(manifest),
        "macs": manifest.macs,
        "tflm_arena_bytes": manifest.engines["tflm"].arena_bytes,
        "tflm_fits": manifest.engines["tflm"].fits,
        "agreement": scored["agreement"],
        "score": scored["dice"] if "dice" in scored else scored["auc"]["AF"],
        "score_reference": scored["dice_reference"] if "dice" in scored else scored["auc_reference"]["AF"],
    }
    compilers: tuple[Compiler, ...] = ("clang", "gcc") if shutil.which(GCC) else ("clang",)
    for compiler in compilers if manifest.engines["native"].fits else ():
        result = _checked(bench(bundle, data, port="virtual", compiler=compiler, windows=1))
        row[compiler] = {
            key: result[key] for key in ("cycles", "pipeline_cycles", "latency_ms", "ram_bytes", "flash_bytes")
        }
    return row


def _checked(result: Any) -> dict[str, Any]:
    if result["failures"]:
        raise SystemExit(f"{result['model']}: {' '.join(result['failures'])}")
    return result


def measure_stock(bundle: Bundle, data: Windows, by_hand: dict[str, Any], key: str) -> dict[str, Any] | None:
    """Stock TFLite Micro: run now if an ELF was put in the bundle, or else as recorded for this very model."""
    if (bundle.path / ELF_NAME).is_file():
        result = _checked(bench(bundle, data, port="virtual", elf=bundle.path / ELF_NAME, windows=1))
        by_hand["tflm"][key] = {name: result[name] for name in ("model_hash", "cycles", "latency_ms", "bit_exact")}
        write_atomically(BY_HAND, json.dumps(by_hand, indent=1) + "\n")
    recorded = by_hand["tflm"].get(key)
    return recorded if recorded and recorded["model_hash"] == bundle.manifest.model_hash else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--ppg", required=True, help="labelled PPG windows")
    parser.add_argument("--cinc", required=True, help="CinC 2017 records; those held out of af-smolk are scored")
    parser.add_argument("--chapman", required=True, help="Chapman records; those held out of af-ecgencode are scored")
    parser.add_argument("--work", required=True, type=Path, help="folder for the bundles and each row's result")
    parser.add_argument("--resume", action="store_true", help="keep the rows that are already in the work folder")
    options = parser.parse_args()

    by_hand, rows, rivals = json.loads(BY_HAND.read_text()), [], {}
    for name, source in (
        dict.fromkeys(PPG_MODELS, options.ppg) | {"af-smolk": options.cinc, "af-ecgencode": options.chapman}
    ).items():
        data = _test_windows(name, source)
        for precision, fast in [(precision, fast) for precision in PRECISIONS for fast in (False, True)]:
            if fast and name not in PPG_MODELS:
                continue
            key = f"{name}-{precision}" + "-fast" * fast
            note(key)
            kept = options.work / f"{key}.json"
            if not (options.resume and kept.is_file()):
                bundle = export_model(name, options.work / key, precision, fast)
                write_atomically(kept, json.dumps(measure_native(bundle, data) | {"fast": fast}))
            stock = measure_stock(load_bundle(options.work / key), data, by_hand, key)
            rows.append(json.loads(kept.read_text()) | {"tflm": stock})
        if name in PPG_MODELS:
            kept = options.work / f"{name}-bakenn.json"
            if not (options.resume and kept.is_file()):
                write_atomically(kept, json.dumps(measure_bakenn(name, data)))
            rivals[name] = json.loads(kept.read_text())
    publish(rows, rivals, by_hand["stock_route"], Path(__file__).parents[1] / "docs")


def _test_windows(name: str, source: str) -> Windows:
    spec = load_model(name).spec
    if name in PPG_MODELS:
        return load_windows(source, spec)
    from tinyml_smolk.datasets.ecg.labelled import load_labelled

    return load_labelled(source, spec, split="test").windows


if __name__ == "__main__":
    main()
