"""How well pSQI foretells errors, against the feature-based and learned indices, and what it costs.

python -m benchmarks.quality compare|sweep|tuned|timing r-peaks FOLDER
python -m benchmarks.quality compare|sweep|tuned|timing af FOLDER FOLDER [--model MODEL]

For r-peaks the folder holds WFDB records with .atr beats, or .npz packs with `samples` (records, time), `fs`, `gain`,
`peaks` and `peak_offsets`, all at one rate. For af it takes two labelled ECG sets that the model was not trained on.
"""

import argparse
import dataclasses
import json
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import wfdb

from tinyml_smolk.datasets.load import load_windows
from tinyml_smolk.models.predictors import load_predictor
from tinyml_smolk.quality import Search, Task, model_task, monotonicity, psqi, r_peak_task, separation_margin, snr_sweep
from tinyml_smolk.quality.baselines import feature_table, fit_feature_index, fit_learned_index
from tinyml_smolk.quality.scoring import R_PEAK_WINDOW_SECONDS

BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ?")
UNFILTERED_RATE_HZ = 256
GLOBAL_SNRS_DB = (10, 15, 25, 35)
LOCAL_SNRS_DB = (-30, 10)


@dataclass(frozen=True)
class Cases:
    name: str
    windows: np.ndarray  # as the algorithm takes them
    unfiltered: np.ndarray  # (count, time), for the baselines
    unfiltered_rate_hz: float
    performance: np.ndarray  # the metric against the labels
    records: np.ndarray


def annotated_records(folder: Path) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """The first lead in mV, its beats in seconds, and its rate."""
    for pack in map(np.load, sorted(folder.rglob("*.npz"))):
        rate_hz, beats = float(pack["fs"]), np.split(pack["peaks"], pack["peak_offsets"][1:-1])
        for samples, peaks in zip(pack["samples"], beats, strict=True):
            yield samples / pack["gain"], peaks / rate_hz, rate_hz
    for name in (str(path.with_suffix("")) for path in sorted(folder.rglob("*.atr"))):
        record, marks = wfdb.rdrecord(name, channels=[0]), wfdb.rdann(name, "atr")
        yield record.p_signal[:, 0], marks.sample[np.isin(marks.symbol, BEAT_SYMBOLS)] / record.fs, record.fs


def r_peak_cases(folder: Path, count: int) -> tuple[Task, list[Cases]]:
    """The first and the second half of the records."""
    records = list(annotated_records(folder))
    (rate_hz,) = {rate for _, _, rate in records}
    task, length, halves = r_peak_task(rate_hz), round(R_PEAK_WINDOW_SECONDS * rate_hz), []
    for name, numbers in zip(("first half", "second half"), np.array_split(range(len(records)), 2), strict=True):
        places = [(number, start) for number in numbers for start in range(0, len(records[number][0]) - length, length)]
        places = [places[pick] for pick in np.linspace(0, len(places) - 1, min(count, len(places))).astype(int)]
        windows = np.array([records[number][0][start : start + length] for number, start in places])
        beats = (records[number][1] - start / rate_hz for number, start in places)
        inside = (times[(times >= 0) & (times < R_PEAK_WINDOW_SECONDS)] for times in beats)
        performance = np.array(list(map(task.metric, task.run(windows), inside)))
        halves.append(Cases(name, windows, windows, rate_hz, performance, np.array(places)[:, 0]))
    return task, halves


def af_cases(model_name: str, folders: list[Path], count: int) -> tuple[Task, list[Cases]]:
    """AF or not, as in the paper, whatever other classes the model has."""
    model = load_predictor(model_name)
    task, spec, sets = model_task(model, "AF"), model.spec, []
    wide = dataclasses.replace(
        spec, rate_hz=UNFILTERED_RATE_HZ, window=round(spec.seconds * UNFILTERED_RATE_HZ), band_hz=None
    )
    for folder in folders:
        windows, unfiltered = (load_windows(folder, each, limit=count) for each in (spec, wide))
        if windows.labels is None or windows.groups is None or not np.array_equal(windows.groups, unfiltered.groups):  # type: ignore[arg-type]
            raise SystemExit(f"{folder} has no labels, or is cut differently at the two rates.")
        right = task.run(windows.signals) == (windows.labels == spec.classes.index("AF"))
        sets.append(
            Cases(folder.name, windows.signals, unfiltered.signals[:, 0], wide.rate_hz, right * 1.0, windows.groups)
        )
    return task, sets


def assessed(quality: np.ndarray, performance: np.ndarray, records: np.ndarray, rejected: int) -> dict[str, Any]:
    """The paper's measures, and the margin when as many windows are rejected as pSQI puts under 1.

    The best margin is often set by the five lowest windows, so its 95% interval over records is given too.
    """
    best = separation_margin(quality, performance)
    members = [np.flatnonzero(records == record) for record in np.unique(records)]
    draws = np.random.default_rng(0).integers(len(members), size=(300, len(members)))
    picks = (np.concatenate([members[index] for index in draw]) for draw in draws)
    margins = [found.margin for pick in picks if (found := separation_margin(quality[pick], performance[pick]))]
    ranked = performance[np.argsort(quality, kind="stable")]
    return {
        "spearman": monotonicity(quality, performance),
        "best": best and dataclasses.asdict(best),
        "best_interval": np.percentile(margins, [2.5, 97.5]).tolist() if margins else None,
        "margin_at_equal_rejection": ranked[rejected:].mean() - ranked[:rejected].mean() if rejected else None,
    }


def compare(task: Task, sets: list[Cases], pooled: bool, cache: Path | None) -> dict[str, Any]:
    """Each set's baselines learn from the other set."""
    measure = joblib.Memory(cache, verbose=0).cache(feature_table)
    features = [measure(cases.unfiltered, cases.unfiltered_rate_hz) for cases in sets]
    columns = {}
    for cases, other, own_features, other_features in zip(sets, sets[::-1], features, features[::-1], strict=True):
        learned = fit_learned_index(other.unfiltered, other.performance, other.unfiltered_rate_hz)
        columns[cases.name] = {
            "performance": cases.performance,
            "records": cases.records,
            "psqi": psqi(cases.windows, task),
            "features": fit_feature_index(other_features, other.performance)(own_features),
            "learned": learned(cases.unfiltered),
        }
    if pooled:
        first, second = columns.values()
        columns["all"] = {key: np.concatenate([first[key], second[key]]) for key in first}
    return {name: summary(**column) for name, column in columns.items()}


def summary(performance: np.ndarray, records: np.ndarray, **indices: np.ndarray) -> dict[str, Any]:
    rejected = int(np.sum(indices["psqi"] < 1))
    result = {"windows": len(performance), "performance": performance.mean(), "psqi_under_1": rejected}
    if np.isin(performance, (0, 1)).all():  # the paper then has each baseline say right or wrong
        indices |= {f"{name}_as_classifier": 1.0 * (indices[name] >= 0.5) for name in ("features", "learned")}
    return result | {name: assessed(values, performance, records, rejected) for name, values in indices.items()}


def sweep(task: Task, sets: list[Cases]) -> dict[str, Any]:
    windows, performance = (np.concatenate([getattr(c, key) for c in sets]) for key in ("windows", "performance"))
    margins = snr_sweep(windows, task, performance, GLOBAL_SNRS_DB, LOCAL_SNRS_DB)
    return {"windows": len(windows)} | {
        f"global {overall} dB, local {local} dB": margin and dataclasses.asdict(margin)
        for (overall, local), margin in margins.items()
    }


def tuned(task: Task, sets: list[Cases]) -> dict[str, Any]:
    """pSQI with the SNRs that do best on the other set: the labels that the baselines also learn from."""
    result: dict[str, dict[str, Any]] = {}
    for cases, other in zip(sets, sets[::-1], strict=True):
        margins = snr_sweep(other.windows, task, other.performance, GLOBAL_SNRS_DB, LOCAL_SNRS_DB)
        _, (overall, local) = max((margin.margin, snrs) for snrs, margin in margins.items() if margin)
        scores = psqi(cases.windows, task, Search(global_snr_db=overall, local_snr_db=local))
        result[cases.name] = {"global_snr_db": overall, "local_snr_db": local}
        rejected = int(np.sum(scores < 1))
        result[cases.name] |= {"psqi_under_1": rejected, **assessed(scores, cases.performance, cases.records, rejected)}
    return result


def timing(task: Task, sets: list[Cases]) -> dict[str, Any]:
    """Processor milliseconds a window, the least of three runs."""
    windows, spent, scores = sets[0].windows, {}, []
    for name, batch in (("batched_ms", True), ("one_at_a_time_ms", False)):
        runs = []
        for _ in range(3):
            start = time.process_time()
            scores.append(psqi(windows, task, batch=batch))
            runs.append(time.process_time() - start)
        spent[name] = 1000 * min(runs) / len(windows)
    return {"windows": len(windows), **spent, "same_scores": all(np.array_equal(s, scores[0]) for s in scores)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=["compare", "sweep", "tuned", "timing"])
    parser.add_argument("task", choices=["r-peaks", "af"])
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--model", default="af-smolk")
    parser.add_argument("--windows", type=int, default=600, help="from each set, or each half of the records")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the features between runs")
    given = parser.parse_args()
    if given.task == "r-peaks":
        task, sets = r_peak_cases(given.folders[0], given.windows)
    else:
        task, sets = af_cases(given.model, given.folders, given.windows)
    if given.measure == "compare":
        result = compare(task, sets, given.task == "r-peaks", given.cache)
    else:
        result = {"sweep": sweep, "tuned": tuned, "timing": timing}[given.measure](task, sets)
    print(json.dumps(result, indent=1))


if __name__ == "__main__":
    main()
