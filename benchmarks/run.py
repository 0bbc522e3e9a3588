"""Measures every model on the virtual board, and rewrites the tables and the plot of docs/benchmarks.md.

python -m benchmarks.run --ppg DATA --cinc DATA --chapman DATA --mlperf DIR --work DIR
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path

from benchmarks import by_hand
from benchmarks.bakenn_baseline import measure_bakenn
from benchmarks.bakenn_import import measure_imported
from benchmarks.cases import PAPER_PPG_MODELS, Case, all_cases, scored_windows
from benchmarks.measuring import Row, measure
from benchmarks.plot import plot
from benchmarks.tables import fill_tables
from exporters.bundle import is_bundle, load_bundle
from tinyml_smolk.files import write_atomically
from tinyml_smolk.progress import note

DOCS = Path(__file__).parents[1] / "docs"


def engines_row(case: Case, work: Path, resume: bool) -> Row:
    note(case.key)
    folder = work / case.key
    if not (resume and is_bundle(folder)):
        case.export(folder)
        for stale in _results(case, work).glob("*.json"):
            stale.unlink()
    bundle = load_bundle(folder)
    row = _kept(_results(case, work) / "native.json", lambda: measure(case, bundle))
    if row["native"] is None:
        return row
    cycles = row["native"]["cycles"]
    by_hand.record_elfs(case, bundle, cycles)
    return row | by_hand.recorded(case.key, bundle.manifest.model_hash, cycles)


def bakenn_row(case: Case, work: Path) -> Row | None:
    kept, file = _results(case, work) / "bakenn.json", case.file
    if file:
        return _kept(kept, lambda: measure_imported(file, load_bundle(work / case.key)))
    if case.data and case.model in PAPER_PPG_MODELS and case.precision == "int8" and not case.fast:
        windows = scored_windows(case.model, case.data)
        return _kept(kept, lambda: measure_bakenn(case.model, windows))
    return None


def _results(case: Case, work: Path) -> Path:
    return work / "results" / case.key


def _kept(path: Path, make: Callable[[], Row]) -> Row:
    if not path.is_file():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, json.dumps(make()))
    return json.loads(path.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--ppg", required=True, help="labelled PPG windows")
    parser.add_argument("--cinc", required=True, help="CinC 2017 records; those held out of af-smolk are scored")
    parser.add_argument("--chapman", required=True, help="Chapman records; those held out of af-ecgencode are scored")
    parser.add_argument("--mlperf", required=True, type=Path, help="holds kws, ic_resnet, person_detect and ad.tflite")
    parser.add_argument("--work", required=True, type=Path, help="folder for the bundles and each row's result")
    parser.add_argument("--resume", action="store_true", help="keep the bundles and results in the work folder")
    options = parser.parse_args()

    cases = all_cases(options.ppg, options.cinc, options.chapman, options.mlperf)
    if missing := [str(case.file) for case in cases if case.file and not case.file.is_file()]:
        parser.error(f"--mlperf lacks {', '.join(missing)}")
    rows = [engines_row(case, options.work, options.resume) for case in cases]
    for case, row in zip(cases, rows, strict=True):
        row["bakenn"] = bakenn_row(case, options.work)
        row["stock_route"] = by_hand.stock_route().get(case.key)
    page = DOCS / "benchmarks.md"
    write_atomically(page, fill_tables(page.read_text(encoding="utf-8"), rows))
    write_atomically(DOCS / "images/benchmarks.png", plot(rows))


if __name__ == "__main__":
    main()
