"""Measures the bundled PPG models in int8 on raw recordings, and rewrites docs/reference/models.md's tables.

python -m benchmarks.live --data FOLDER --work FOLDER

The data folder holds the collections troika_test, troika_unlabelled, capnobase, mimic_af and hobby_sensors, as .npz
files.
"""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import live_heart_rate, live_trials
from benchmarks.tables import fill_table, markdown
from device_bench.stream import stream
from exporters.export import export_model
from exporters.running import BundleModel
from tinyml_smolk.datasets.labelled_ppg import LabelledRecording, load_recordings
from tinyml_smolk.datasets.synthetic.no_pulse import KINDS
from tinyml_smolk.files import write_atomically
from tinyml_smolk.inference.evaluation import score_recordings
from tinyml_smolk.inference.segmenting import segment_recording
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.models.live import LIVE_SPEC
from tinyml_smolk.models.predictors import Predictor
from tinyml_smolk.progress import note
from tinyml_smolk.signal import sliding

PAGE = Path(__file__).parents[1] / "docs/reference/models.md"
MODELS = ("ppg-live", "ppg-small", "ppg-medium", "ppg-large")
HEART_RATE_SETS = ("capnobase", "troika_test", "troika_unlabelled")
SLOW_BPM = 37
_TRIALS = 20
_NAMED_KINDS = 2  # of the signals without a pulse; the rest share a row
_EVENT_NAMES = {
    "arrival": "an arriving finger",
    "jolt": "a 1 s jolt",
    "gain up": "a tenfold rise in gain",
    "gain down": "a tenfold fall in gain",
}

Sets = dict[str, list[LabelledRecording]]
Table = list[Sequence[str]]


def measure_accuracy(name: str, int8: Predictor, sets: Sets) -> dict[str, Any]:
    """A sliding window in TFLite Micro would take many minutes over the long sets, so those run in float."""
    trained = load_model(name)
    model, trained_on = int8 if trained.spec.normalisation == "running" else trained, trained.provenance["pulses"]
    unseen = [each for each in sets["mimic_af"] if each.name.startswith("af_") and each.name not in trained_on]
    return {
        "troika_test": score_recordings(int8, sets["troika_test"]),
        "capnobase": score_recordings(model, sets["capnobase"]),
        "af_flagged": [1 - segment_recording(model, each.recording).fraction(sliding.CLEAN) for each in unseen],
    }


def measure_trials(model: Predictor, sets: Sets, folder: Path) -> dict[str, Any]:
    """The real pulses are the CapnoBase cases without artifacts. Slow ones are those played at a lower rate."""
    clean = [each.recording for each in sets["capnobase"] if not (each.mask == 1).any()]
    pulses = [live_trials.excerpt(each.samples[0], each.rate_hz) for each in clean]
    rates = [np.median(live_heart_rate.reference(folder / "capnobase.npz", each.name)[1][:30]) for each in clean]
    slowed = [
        live_trials.excerpt(each.samples[0], round(each.rate_hz * SLOW_BPM / bpm))
        for each, bpm in zip(clean, rates, strict=True)
    ]
    return {
        "lost_s": {name: live_trials.seconds_lost(model, pulses, event) for name, event in live_trials.EVENTS.items()},
        "slowed_flagged": live_trials.flagged(model, slowed),
        "synthetic_slow_flagged": live_trials.flagged(model, live_trials.synthetic_pulses(SLOW_BPM, _TRIALS)),
        "weak_flagged": {
            kind: live_trials.flagged(model, live_trials.weak_pulses(kind, _TRIALS)) for kind in live_trials.WEAK_KINDS
        },
        "called_clean": {kind: live_trials.called_clean(model, kind, _TRIALS) for kind in KINDS},
    }


def measure_hobby_sensors(model: Predictor, sets: Sets) -> dict[str, list[tuple[float, float]]]:
    """Gives each unseen log's seconds of good pulse and the share of them that is flagged, by kind of sensor."""
    trained_on = load_model("ppg-live").provenance["pulses"]
    results: dict[str, list[tuple[float, float]]] = {}
    for each in sets["hobby_sensors"]:
        good = each.mask == 0
        if each.name not in trained_on and good.any():
            flagged = segment_recording(model, each.recording).verdicts[good] != sliding.CLEAN
            figures = (float(good.sum() / each.recording.rate_hz), float(flagged.mean()))
            results.setdefault(each.name.partition("_")[0], []).append(figures)
    return results


def measure_heart_rate(model: Predictor, sets: Sets, folder: Path) -> dict[str, Any]:
    methods = {"ppg-live": live_heart_rate.ours(model), **live_heart_rate.installed_rivals()}
    if len(methods) < 3:
        note("HeartPy or NeuroKit2 is missing, and is left out. Install the `benchmark` extra.")
    results: dict[str, Any] = {}
    for name in HEART_RATE_SETS:
        path, recordings = folder / f"{name}.npz", [each.recording for each in sets[name]]
        misses = {label: live_heart_rate.errors(method, path, recordings) for label, method in methods.items()}
        spoken = np.isfinite(misses["ppg-live"])
        results[name] = {
            label: live_heart_rate.summary(each)
            | {"within_5_bpm_where_ours_is_given": float(np.mean(each[spoken] <= 5))}
            for label, each in misses.items()
        }
    return results


def trial_table(results: dict[str, Any]) -> Table:
    trials, board = results["trials"], results["board"]
    rows: Table = [("what", "mean", "worst")]

    def add(what: str, values: Sequence[float], form: str) -> None:
        rows.append((what, form.format(np.mean(values)), form.format(max(values))))

    for key, what in _EVENT_NAMES.items():
        add(f"clean pulse lost to {what}", trials["lost_s"][key], "{:.1f} s")
    add(f"real pulse slowed to {SLOW_BPM} bpm, flagged", trials["slowed_flagged"], "{:.1%}")
    add(f"synthetic pulse at {SLOW_BPM} bpm, flagged", trials["synthetic_slow_flagged"], "{:.1%}")
    hardest_first = sorted(trials["called_clean"].items(), key=lambda item: -np.mean(item[1]))
    for kind, shares in hardest_first[:_NAMED_KINDS]:
        add(f"no pulse, called clean: {kind}", shares, "{:.1%}")
    others = [shares for _, shares in hardest_first[_NAMED_KINDS:]]
    add(f"the same for {len(others)} other kinds", [share for shares in others for share in shares], "{:.1%}")
    rows.append(("first prediction", f"{board['first_verdict_s']:.1f} s", ""))
    rows.append(("delay after that", "", f"{board['max_verdict_delay_s']:.1f} s"))
    rows.append(("estimated cycles a second, on `native`", f"{board['cycles_per_second']:,.0f}", ""))
    return rows


def model_table(results: dict[str, Any]) -> Table:
    rows: Table = [
        (
            "model",
            "TROIKA DICE",
            "sensitivity",
            "specificity",
            "CapnoBase clean flagged",
            "artifact found",
            "AF flagged",
        )
    ]
    for name in MODELS:
        troika, capnobase = results[name]["troika_test"], results[name]["capnobase"]
        shares = (1 - capnobase["specificity"], capnobase["sensitivity"], np.median(results[name]["af_flagged"]))
        scores = (f"{troika[key]:.3f}" for key in ("dice", "sensitivity", "specificity"))
        rows.append((f"`{name}`", *scores, *(f"{share:.1%}" for share in shares)))
    return rows


def weak_pulse_table(results: dict[str, Any]) -> Table:
    logs = {f"`{name}`": figures for name, figures in results["hobby_sensors"].items()}
    for kind, shares in results["trials"]["weak_flagged"].items():
        logs[f"synthetic, {kind}"] = [(live_trials.SECONDS, share) for share in shares]
    rows: Table = [("logs", "good pulse", "flagged", "worst log", "logs over 30%")]
    for name, figures in logs.items():
        seconds, shares = np.array(figures).T
        flagged, over = np.average(shares, weights=seconds), f"{np.sum(shares > 0.3)} of {len(shares)}"
        rows.append((name, f"{seconds.sum():,.0f} s", f"{flagged:.1%}", f"{shares.max():.1%}", over))
    return rows


def heart_rate_table(results: dict[str, Any]) -> Table:
    rows: Table = [("set", "method", "coverage", "mean error, bpm", "within 5 bpm", "the same, where ours is given")]
    forms = ("{coverage:.1%}", "{mean_error_bpm:.2f}", "{within_5_bpm:.1%}", "{within_5_bpm_where_ours_is_given:.1%}")
    for name, methods in results["heart_rate"].items():
        for index, (label, scores) in enumerate(methods.items()):
            rows.append((f"`{name}`" if index == 0 else "", label, *(form.format(**scores) for form in forms)))
    return rows


def publish(results: dict[str, Any], page: Path) -> None:
    tables = {
        "models": model_table,
        "weak pulses": weak_pulse_table,
        "trials": trial_table,
        "heart rate": heart_rate_table,
    }
    text = page.read_text(encoding="utf-8")
    for name, make in tables.items():
        header, *rows = make(results)
        cells = [dict(zip(header, row, strict=True)) for row in rows]
        text = fill_table(text, name, cells)
        print(markdown(cells))
    write_atomically(page, text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True, type=Path, help="the folder of collections")
    parser.add_argument("--work", required=True, type=Path, help="a folder for the bundles and results.json")
    parser.add_argument("--page", default=PAGE, type=Path, help="the page whose tables are rewritten")
    options = parser.parse_args()

    names = (*HEART_RATE_SETS, "mimic_af", "hobby_sensors")
    sets = {name: load_recordings(options.data / f"{name}.npz", LIVE_SPEC) for name in names}
    results: dict[str, Any] = {}
    for name in MODELS:
        note(name)
        model = BundleModel(export_model(name, options.work / name, "int8"))
        results[name] = measure_accuracy(name, model, sets)
    bundle = options.work / "ppg-live"
    results["trials"] = measure_trials(BundleModel(bundle), sets, options.data)
    results["hobby_sensors"] = measure_hobby_sensors(BundleModel(bundle), sets)
    results["heart_rate"] = measure_heart_rate(BundleModel(bundle), sets, options.data)
    results["board"] = stream(bundle, port="virtual", replay=sets["troika_test"][0].recording, seconds=60)
    write_atomically(options.work / "results.json", json.dumps(results, indent=1) + "\n")
    publish(results, options.page)


if __name__ == "__main__":
    main()
