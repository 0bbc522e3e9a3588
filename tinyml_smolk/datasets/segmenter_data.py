"""A DATA argument for training or scoring a segmenter: whole recordings where it has them, and always windows."""

import dataclasses
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from tinyml_smolk.datasets import labelled_ppg
from tinyml_smolk.datasets.labelled_ppg import LabelledRecording
from tinyml_smolk.datasets.load import find_window_folder, load_set, refuse_recording_options, require_some
from tinyml_smolk.datasets.window_folders import open_window_folder
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError
from tinyml_smolk.spec import SignalSpec


@dataclasses.dataclass(frozen=True)
class SegmenterData:
    windows: Windows
    spec: SignalSpec  # the model's, less its filter if `recordings` have been through one
    recordings: Sequence[LabelledRecording] = ()


def load_segmenter_data(
    data: str | Path | Windows,
    spec: SignalSpec,
    *,
    only: Collection[str] = (),
    limit: int | None = None,
    filtered: bool | None = None,
    invert: bool = False,
    **recording: Any,
) -> SegmenterData:
    """With a `limit` there are windows only. `only` picks from a collection; the rest is as for `load_windows`."""
    require_some(limit)
    if only and (isinstance(data, Windows) or not labelled_ppg.is_collection(data)):
        raise InputError("--only picks recordings from a collection, and this data is not one.", "Leave it out.")
    if isinstance(data, Windows):
        return SegmenterData(data, spec)
    if spec.normalisation == "running" and limit is None and (path := find_window_folder(data)):
        # Such a model draws on the signal before its window, so the stored windows are better left whole.
        refuse_recording_options(data, spec, recording)
        folder = open_window_folder(path, str(data), spec, filtered=filtered, invert=invert)
        return SegmenterData(folder.windows(spec), folder.front_end(spec), folder.recordings(spec))
    if (windows := load_set(data, spec, limit=limit, filtered=filtered, invert=invert, **recording)) is not None:
        return SegmenterData(windows, spec)
    recordings = labelled_ppg.load_recordings(data, spec, invert=invert, **recording)
    labelled_ppg.require_names(recordings, only)
    recordings = labelled_ppg.require_masks([each for each in recordings if each.name in only or not only], str(data))
    windows = labelled_ppg.windows_of(recordings, str(data), spec)
    return SegmenterData(windows.spread(limit), spec, () if limit else recordings)
