"""How often the bundled ECG models refuse real records, and synthetic windows with no heartbeat.

python -m benchmarks.unreadable --cinc CINC2017 --chapman CHAPMAN
"""

import argparse
from pathlib import Path

import numpy as np

from tinyml_smolk.datasets.ecg.layouts import list_records
from tinyml_smolk.datasets.ecg.splits import split_at
from tinyml_smolk.datasets.ecg_labels import label_of
from tinyml_smolk.datasets.synthetic.ecg import RATE_HZ, synthetic_ecg_record
from tinyml_smolk.datasets.synthetic.no_heartbeat import KINDS
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.recordings.stretches import cut
from tinyml_smolk.signal.conditioning import condition, resample
from tinyml_smolk.signal.heartbeat_gate import readable
from tinyml_smolk.spec import SignalSpec

TRIALS = 200
# Hum aliases differently at each of these.
SENSOR_RATES_HZ = (100, 125, 200, 250, 360, 500)


def refused_records(folder: Path, spec: SignalSpec, split: str) -> str:
    passed = []
    for record in list_records(folder).records:
        if split_at(record.position) == split and label_of(record.statements or frozenset(), spec) is not None:
            recording = record.read(channels=spec.channels)
            windows, places = cut(recording, spec)
            passed.append(readable(windows, recording.excerpts(places), recording.rate_hz, spec))
    refused = np.mean([not each.any() for each in passed])
    return f"{refused:.1%} of {len(passed):,} records, {1 - np.concatenate(passed).mean():.1%} of the windows"


def synthetic_is_readable(kind: str | None, spec: SignalSpec, seed: int) -> bool:
    """Return whether a synthetic window passes, in which every lead has the same `kind` of fault, if any."""
    rates_hz = [rate_hz for rate_hz in SENSOR_RATES_HZ if rate_hz >= spec.rate_hz / 4]
    rate_hz = rates_hz[seed // 2 % len(rates_hz)]
    leads = synthetic_ecg_record(("normal", "AF")[seed % 2], spec.seconds, seed)[: len(spec.channels)]
    raw = resample(leads, RATE_HZ, rate_hz)
    if kind is not None:
        raw = np.stack([KINDS[kind](np.random.default_rng([1, seed]), lead, rate_hz) for lead in raw])
    return bool(readable(condition(raw, rate_hz, spec)[None], [raw], rate_hz, spec)[0])


def refused_synthetic(kind: str, spec: SignalSpec) -> str:
    passed = [synthetic_is_readable(kind, spec, seed) for seed in range(TRIALS)]
    return f"{1 - np.mean(passed):.1%} of {TRIALS} synthetic windows"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cinc", type=Path, required=True)
    parser.add_argument("--chapman", type=Path, required=True)
    given = parser.parse_args()
    for name, folders in (("af-smolk", (given.cinc, given.chapman)), ("af-ecgencode", (given.chapman,))):
        spec = load_model(name).spec
        for folder in folders:
            print(f"{name}, {folder.name}, test split: {refused_records(folder, spec, 'test')}")
        for kind in KINDS:
            print(f"{name}, {kind}: {refused_synthetic(kind, spec)}")


if __name__ == "__main__":
    main()
