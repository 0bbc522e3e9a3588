"""Measures every model on the virtual board, and rewrites the tables and the plot of docs/reference/benchmarks.md.

python -m benchmarks.run --ppg DATA --cinc DATA --chapman DATA --mlperf DIR --work DIR
"""

import argparse

from benchmarks import by_hand
from benchmarks.bakenn_baseline import measure_bakenn
from benchmarks.bakenn_import import measure_imported
from benchmarks.cases import PAPER_PPG_MODELS, Case, add_folder_options, all_cases, scored_windows
from benchmarks.measuring import Row, WorkFolder, measure
from benchmarks.plot import plot
from benchmarks.tables import PAGE, fill_tables
from benchmarks.targets import report_targets
from tinyml_smolk.files import write_atomically


def engines_row(case: Case, work: WorkFolder) -> Row:
    bundle = work.bundle(case)
    row = work.kept(case, "native", lambda: measure(case, bundle))
    if row["native"] is None:
        return row
    cycles = row["native"]["cycles"]
    by_hand.record_elfs(case, bundle, cycles)
    return row | by_hand.recorded(case.key, bundle.manifest.model_hash, cycles)


def bakenn_row(case: Case, work: WorkFolder) -> Row | None:
    if file := case.file:
        return work.kept(case, "bakenn", lambda: measure_imported(file, work.bundle(case)))
    if case.data and case.model in PAPER_PPG_MODELS and case.precision == "int8" and not case.fast:
        windows = scored_windows(case.model, case.data)
        return work.kept(case, "bakenn", lambda: measure_bakenn(case.model, windows))
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--ppg", required=True, help="labelled PPG windows")
    parser.add_argument("--cinc", required=True, help="CinC 2017 records; those held out of af-smolk are scored")
    parser.add_argument("--chapman", required=True, help="Chapman records; those held out of af-ecgencode are scored")
    add_folder_options(parser)
    options = parser.parse_args()

    cases = all_cases(options.ppg, options.cinc, options.chapman, options.mlperf)
    work = WorkFolder(options.work, options.resume)
    rows = [engines_row(case, work) for case in cases]
    for case, row in zip(cases, rows, strict=True):
        row["bakenn"] = bakenn_row(case, work)
        row["stock_route"] = by_hand.stock_route().get(case.key)
    write_atomically(PAGE, fill_tables(PAGE.read_text(encoding="utf-8"), rows))
    write_atomically(PAGE.parents[1] / "images/benchmarks.png", plot(rows))
    report_targets(work, options.mlperf)


if __name__ == "__main__":
    main()
