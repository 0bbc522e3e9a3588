"""Prints each speed and memory target beside its record or baseline, and rewrites the manual's table of records.

python -m benchmarks.targets --mlperf DIR --work DIR
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks import by_hand
from benchmarks.cases import RECORD_CYCLES, SWW_FRAME_HZ, SWW_RECORD_CYCLES, Case, add_folder_options
from benchmarks.measuring import Row, WorkFolder
from benchmarks.networks import LONG_ATTENTION
from benchmarks.tables import PAGE, Cells, fill_table, markdown, millions
from exporters.checks.parity import check_parity
from tinyml_smolk.datasets.synthetic.random_values import RANDOM
from tinyml_smolk.errors import CheckError
from tinyml_smolk.files import write_atomically

# `native` at the last release, built by clang, with wait states.
RELEASED_CYCLES = {"kws": 3_690_000, "ic_resnet": 15_700_000, "vww": 11_370_000, "ad": 478_000}
MOST_CYCLES = RELEASED_CYCLES | {"vww": 10_100_000}
RELEASED_SWW_CYCLES, MOST_SWW_CYCLES = 1_360_000, 250_000
RELEASED_ATTENTION_BYTES, MOST_ATTENTION_BYTES = 1_278_000, 64 * 1024
INT16_MODELS = ("af-ecgencode", "ppg-medium", "kws")
MOST_INT16_OVER_INT8, MOST_TFLM_OVER_NATIVE = 1.7, 1.25


@dataclass(frozen=True)
class Target:
    name: str
    case: Case
    measured: float
    limit: float
    shown: Callable[[float], str] = millions
    record: float | None = None
    released: float | None = None


def with_waits(timed: Row) -> int:
    return timed["cycles"] + timed["wait_cycles"]


def mlperf_targets(work: WorkFolder, mlperf: Path) -> Iterator[Target]:
    for name, limit in MOST_CYCLES.items():
        case = Case.named(name, mlperf)
        cycles = with_waits(work.timed(case, "clang"))
        yield Target(f"`{name}`", case, cycles, limit, record=RECORD_CYCLES[name], released=RELEASED_CYCLES[name])


def hop_targets(work: WorkFolder, mlperf: Path) -> Iterator[Target]:
    case = Case("sww", file=mlperf / "sww.tflite", frame_hz=SWW_FRAME_HZ)
    name, cycles = "`sww`, for each new frame", with_waits(work.timed(case, "clang"))
    yield Target(name, case, cycles, MOST_SWW_CYCLES, record=SWW_RECORD_CYCLES, released=RELEASED_SWW_CYCLES)


def int16_targets(work: WorkFolder, mlperf: Path) -> Iterator[Target]:
    for name in INT16_MODELS:
        narrow, wide = Case.named(name, mlperf), Case.named(name, mlperf, "int16")
        ratio = with_waits(work.timed(wide, "clang")) / with_waits(work.timed(narrow, "clang"))
        yield Target(f"`{name}`, int16 over int8", wide, ratio, MOST_INT16_OVER_INT8, "{:.2f}".format)


def attention_targets(work: WorkFolder, _: Path) -> Iterator[Target]:
    case = Case(LONG_ATTENTION)
    bundle = work.bundle(case)
    if failures := work.kept(case, "parity", lambda: {"failures": check_parity(bundle, RANDOM)["failures"]})[
        "failures"
    ]:
        raise CheckError(f"{case.key}: {' '.join(failures)}")
    arena, name = work.timed(case, "clang")["arena_bytes"], f"`{LONG_ATTENTION}`, arena"
    yield Target(name, case, arena, MOST_ATTENTION_BYTES, "{:,.0f} B".format, released=RELEASED_ATTENTION_BYTES)


TARGETS = (mlperf_targets, hop_targets, int16_targets, attention_targets)


def tflm_over_native(work: WorkFolder, case: Case) -> float | None:
    """Gives the ratio of the engines' cycles, both built by GCC, or None if `tflm` is not on record for this code."""
    bundle, native = work.bundle(case), work.timed(case, "gcc")
    by_hand.record_elfs(case, bundle, native["cycles"])
    tuned = by_hand.recorded(case.key, bundle.manifest.model_hash, native["cycles"]).get("tuned")
    return with_waits(tuned) / with_waits(native) if tuned else None


def cells(target: Target, engine_ratio: float | None) -> Cells:
    met = target.measured <= target.limit and (engine_ratio or 0) <= MOST_TFLM_OVER_NATIVE
    figures = {
        "`native`": target.measured,
        "target": target.limit,
        "record": target.record,
        "last release": target.released,
    }
    return {
        "estimate": target.name,
        **{heading: "" if figure is None else target.shown(figure) for heading, figure in figures.items()},
        f"`tflm` / `native`, at most {MOST_TFLM_OVER_NATIVE}": f"{engine_ratio:.3f}"
        if engine_ratio
        else "not on record",
        "met": "no" if not met else "yes" if engine_ratio else "on `native`",
    }


def page_cells(target: Target, engine_ratio: float | None) -> Cells:
    """Gives the manual's row, which has the figures and leaves out our own targets."""
    return {
        "estimate": target.name,
        "`native`": target.shown(target.measured),
        "record": millions(target.record),
        "`tflm` / `native`, by GCC": f"{engine_ratio:.3f}" if engine_ratio else "",
    }


def report_targets(work: WorkFolder, mlperf: Path) -> None:
    targets = [target for measure in TARGETS for target in measure(work, mlperf)]
    measured = [(target, tflm_over_native(work, target.case)) for target in targets]
    print(markdown([cells(*each) for each in measured]), end="")
    rows = [page_cells(*each) for each in measured]
    write_atomically(PAGE, fill_table(PAGE.read_text(encoding="utf-8"), "records", rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_folder_options(parser)
    options = parser.parse_args()
    report_targets(WorkFolder(options.work, options.resume), options.mlperf)


if __name__ == "__main__":
    main()
