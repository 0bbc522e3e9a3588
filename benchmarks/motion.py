"""Measures ppg-motion against its targets: in int8, on raw recordings of people whom it was not trained on.

python -m benchmarks.motion FOLDER [--model MODEL] [--json]

The folder holds the collections that docs/reference/models.md names, and the bundled model's scores are written there.
Every figure comes from `smolk.export`, `smolk.eval`, `smolk.predict` and `smolk.stream`. Cycles and RAM are the
virtual board's, so the cycles are estimates.
"""

import argparse
import dataclasses
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

import smolk
from benchmarks.live import PAGE
from benchmarks.tables import fill_table
from exporters.bundle import Bundle
from scripts.train_motion_model import LEFT_OUT
from tinyml_smolk.datasets.rated_recordings import load_rated
from tinyml_smolk.files import write_atomically
from tinyml_smolk.recordings import Recording

_MOVING_SETS = {"bami_test": (), "troika_test": (), "troika_unlabelled": (), "wrist_exercise": LEFT_OUT}
_STREAMED_SET = "troika_test"


class Row(NamedTuple):
    subject: str
    target: str
    measured: str
    met: bool


def measure_scores(bundle: Bundle, folder: Path) -> dict[str, Any]:
    sets = _MOVING_SETS | {"capnobase": ()}
    return {name: smolk.eval(bundle, folder / f"{name}.npz", only=only) for name, only in sets.items()}


def publish(scores: dict[str, Any]) -> None:
    forms = {"coverage": "{coverage:.1%}", "mean error, bpm": "{mae:.2f}", "within 5 bpm": "{within_5_bpm:.1%}"}
    rows = [
        {"set": f"`{name}`"} | {heading: form.format(**found) for heading, form in forms.items()}
        for name, found in scores.items()
    ]
    write_atomically(PAGE, fill_table(PAGE.read_text(encoding="utf-8"), "motion", rows))


def accuracy_rows(scores: dict[str, Any]) -> Iterator[Row]:
    for name, limit in (("bami_test", 1.5), ("troika_test", 1.1), ("capnobase", 1.0)):
        found = scores[name]
        yield Row(name, f"{limit} bpm; 95%", _text(found), found["coverage"] >= 0.95 and found["mae"] <= limit)
    for name in ("troika_unlabelled", "wrist_exercise"):
        found = scores[name]
        yield Row(name, "90% within 5 bpm", _text(found), (found["within_5_bpm"] or 0) >= 0.9)


def _text(scores: Any) -> str:
    if scores["mae"] is None:
        return "no rate"
    return "{mae:.2f} bpm; a rate {coverage:.1%} of the time; {within_5_bpm:.1%} within 5".format(**scores)


def no_pulse_rows(bundle: Bundle, folder: Path) -> Iterator[Row]:
    """Keeps the test recordings' real acceleration, and puts a synthetic signal without a pulse beside it."""
    moving = [
        each.recording
        for name, only in _MOVING_SETS.items()
        for each in load_rated(folder / f"{name}.npz", bundle.manifest.spec)
        if not only or each.name in only
    ]
    rng = np.random.default_rng(0)

    def drift(recording: Recording) -> np.ndarray:
        return _unit(signal.lfilter([1], [1, -np.exp(-1 / recording.rate_hz)], rng.normal(size=_length(recording))))

    kinds = {
        "noise": drift,
        "a mix of the axes": lambda each: _unit(rng.normal(size=3) @ each.samples[1:]) + 0.3 * drift(each),
        "their magnitude": lambda each: _unit(np.linalg.norm(each.samples[1:], axis=0)) + 0.3 * drift(each),
    }
    for kind, make in kinds.items():
        unworn = (dataclasses.replace(each, samples=np.vstack([make(each), each.samples[1:]])) for each in moving)
        coverages = [smolk.predict(bundle, each).coverage for each in unworn]
        share = float(np.average(coverages, weights=[each.seconds for each in moving]))
        measured = f"{share:.1%}; at worst {max(coverages):.1%} of a recording"
        yield Row(f"real motion, no pulse: {kind}", "a rate at most 5% of the time", measured, share <= 0.05)


def board_rows(bundle: Bundle, folder: Path) -> Iterator[Row]:
    """Replays a whole run into the virtual board's sensors, and sets its rates beside the desktop's."""
    run = load_rated(folder / f"{_STREAMED_SET}.npz", bundle.manifest.spec)[0].recording
    stream_file = bundle.path / "run.csv"
    streamed = smolk.stream(bundle, replay=run, out=stream_file)
    board, lost = dict(np.reshape(streamed["heart_rate"], (-1, 2))), streamed["samples_lost"]
    # The virtual sensors resample and round the recording, so the board's samples are not quite the file's.
    for subject, source in (("the board's own samples", stream_file), ("the replayed file", run)):
        desktop = dict(smolk.predict(bundle, source).heart_rate)
        errors = [abs(board[second] - desktop[second]) for second in board.keys() & desktop.keys()]
        alone = len(board.keys() ^ desktop.keys())
        measured = f"{np.mean(errors):.2f} bpm, at most {max(errors):.2f}; {alone} s by only one; {lost} lost"
        met = bool(max(errors) <= 0.5) and not lost
        yield Row(f"the board against the desktop on {subject}", "0.5 bpm; no sample lost", measured, met)
    cycles = streamed["cycles_per_second"] or 0
    measured = f"{cycles:,}, and {streamed['wait_cycles_per_second']:,} of flash wait states"
    yield Row("cycles a second on `native`, estimated", "500,000", measured, cycles <= 500_000)
    benched = smolk.bench(bundle, port="virtual", data="synthetic", windows=2)
    ram = benched["firmware_ram_bytes"]
    yield Row("RAM of the whole firmware on `native`", "32 KB", f"{ram:,} B", ram <= 32 * 1024)


def _length(recording: Recording) -> int:
    return recording.samples.shape[1]


def _unit(samples: np.ndarray) -> np.ndarray:
    return (samples - samples.mean()) / samples.std()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of collections")
    parser.add_argument("--model", default="ppg-motion", help="a checkpoint to measure in its place")
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        bundle = smolk.export(arguments.model, Path(scratch) / "bundle")
        scores = measure_scores(bundle, arguments.data)
        rows = [*accuracy_rows(scores), *no_pulse_rows(bundle, arguments.data), *board_rows(bundle, arguments.data)]
    if arguments.model == parser.get_default("model"):
        publish(scores)
    if arguments.json:
        print(json.dumps([row._asdict() for row in rows]))
        return
    print("| int8, raw recordings | target | measured | met |\n| --- | --- | --- | --- |")
    for row in rows:
        print(f"| {row.subject} | {row.target} | {row.measured} | {'yes' if row.met else 'no'} |")


if __name__ == "__main__":
    main()
