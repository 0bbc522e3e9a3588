"""How often the bundled ECG models refuse real records, and synthetic windows with no heartbeat.

python -m benchmarks.unreadable --cinc CINC2017 --chapman CHAPMAN
"""

import argparse
from pathlib import Path

import numpy as np

from tinyml_smolk.datasets.labelled_ecg import load_labelled
from tinyml_smolk.datasets.synthetic.ecg import RATE_HZ, synthetic_ecg_record
from tinyml_smolk.datasets.synthetic.no_heartbeat import KINDS
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.signal.conditioning import condition
from tinyml_smolk.signal.heartbeat_gate import readable
from tinyml_smolk.spec import SignalSpec

TRIALS = 200


def refused_records(folder: Path, spec: SignalSpec, split: str) -> str:
    found = load_labelled(folder, spec, split=split)
    passed, owners = readable(found.windows.signals, spec), np.unique(found.records, return_inverse=True)[1]
    refused = np.bincount(owners, passed) == 0
    return f"{refused.mean():.1%} of {len(refused):,} records, {1 - passed.mean():.1%} of the windows"


def refused_synthetic(kind: str, spec: SignalSpec) -> str:
    """Every lead gets the same kind of fault at the same time."""
    windows = []
    for seed in range(TRIALS):
        leads = synthetic_ecg_record(("normal", "AF")[seed % 2], spec.seconds, seed)[: len(spec.channels)]
        raw = np.stack([KINDS[kind](np.random.default_rng([1, seed]), lead, RATE_HZ) for lead in leads])
        windows.append(condition(raw, RATE_HZ, spec))
    return f"{1 - readable(np.stack(windows), spec).mean():.1%} of {TRIALS} synthetic windows"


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
