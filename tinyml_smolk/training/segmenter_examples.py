"""All that a segmenter learns from, and how a checkpoint remembers it."""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

from tinyml_smolk.datasets import labelled_ppg
from tinyml_smolk.datasets.fingerprints import fingerprints
from tinyml_smolk.datasets.labelled_ppg import LabelledRecording
from tinyml_smolk.datasets.load import require_labels
from tinyml_smolk.datasets.segmenter_data import load_segmenter_data
from tinyml_smolk.datasets.window_folders import PUBLISHED, WindowFolder
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError
from tinyml_smolk.spec import SignalSpec


@dataclass(frozen=True)
class Examples:
    windows: Windows
    recordings: Sequence[LabelledRecording] = ()  # the raw signal of `windows`, where there is one
    pulses: Sequence[LabelledRecording] = ()  # mostly clean, and not necessarily labelled

    def labels(self) -> np.ndarray:
        if self.recordings:
            return np.concatenate([each.mask for each in self.recordings])
        return require_labels(self.windows).astype(np.int8)

    def digest(self) -> str:
        hashed = hashlib.sha256(self.windows.signals.tobytes() + self.labels().tobytes())
        for each in self.pulses:
            hashed.update(each.recording.samples.tobytes())
        return hashed.hexdigest()

    def history(self, spec: SignalSpec) -> dict[str, Any]:
        return {
            "windows": len(self.windows),
            "synthetic": self.windows.synthetic,
            "recordings": [each.name for each in self.recordings],
            "pulses": [each.name for each in self.pulses],
            "fingerprints": sorted({*fingerprints(self.windows.signals), *self._published_fingerprints(spec)}),
        }

    def _published_fingerprints(self, spec: SignalSpec) -> list[str]:
        """Those of the same recordings cut as the public sets are, so that `eval` recognises such a folder too."""
        marks = []
        for each in self.recordings:
            samples, length = each.recording.samples, round(PUBLISHED.seconds * each.recording.rate_hz)
            cuts = samples[0, : samples.shape[1] // length * length].reshape(-1, 1, length)
            if len(cuts := cuts[np.isfinite(cuts).all((1, 2))]):
                cuts = signal.resample(cuts, PUBLISHED.window, axis=-1)
                folder = WindowFolder(Windows(each.name, cuts, np.zeros_like(cuts[:, 0])), PUBLISHED.rate_hz, False)
                marks += fingerprints(folder.windows(spec).signals)
        return marks


def load_examples(
    data: str | Path | Windows,
    spec: SignalSpec,
    pulses: Sequence[str | Path],
    leave_out: Collection[str],
    reading: dict[str, Any],
    needs_both_labels: bool = True,
) -> Examples:
    """`reading` describes `data`. Each of `pulses` is a collection, or a recording that states its own rate."""
    found = load_segmenter_data(data, spec, **reading)
    clean = [each for path in pulses for each in labelled_ppg.load_recordings(path, spec)]
    labelled_ppg.require_names([*found.recordings, *clean], leave_out)
    kept = [each for each in found.recordings if each.name not in leave_out]
    if found.recordings and not kept:
        raise InputError("--leave-out names every labelled recording.", "Keep at least one.")
    name = found.windows.name
    windows = found.windows if len(kept) == len(found.recordings) else labelled_ppg.windows_of(kept, name, found.spec)
    examples = Examples(windows, kept, [each for each in clean if each.name not in leave_out])
    if needs_both_labels and not np.isin((0, 1), examples.labels()).all():
        raise InputError(f"Every sample of {name} has the same label.", "Give both clean signal and artifacts.")
    return examples
