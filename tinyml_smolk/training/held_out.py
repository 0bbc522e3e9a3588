"""Divides a user's labels into those to fine-tune on and those that show whether it helped."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from tinyml_smolk.datasets.labelled_ppg import LabelledRecording
from tinyml_smolk.errors import InputError
from tinyml_smolk.progress import note
from tinyml_smolk.recordings.labels import UNLABELLED
from tinyml_smolk.signal import sliding

DEFAULT_SHARE = 0.25
_LARGEST_SHARE = 0.5
_BLOCK_SECONDS = 15  # of labelled time
# Labels this close to a held-out span are not trained on either, since neighbouring samples are much alike.
_GUARD_SECONDS = 1.5
# The unlabelled signal kept around labels, so that the filter has settled and the model has its context.
_CONTEXT_SECONDS = 8


def split_labels(
    recordings: Sequence[LabelledRecording], share: float
) -> tuple[list[LabelledRecording], list[LabelledRecording]]:
    """Gives the recordings with the labels to train on, and again with the labels that are kept apart.

    The labelled time is cut into blocks and ranked by its share of artifact. Blocks are taken evenly along that
    ranking, so both sides get both labels where there are enough.
    """
    if not 0 <= share <= _LARGEST_SHARE:
        raise InputError(f"--hold-out is {share:g}.", f"Give a share from 0 to {_LARGEST_SHARE:g}.")
    blocks = [(number, block) for number, each in enumerate(recordings) for block in _blocks(each)]
    blocks.sort(key=lambda pair: recordings[pair[0]].mask[pair[1]].mean())
    count = int(share * len(blocks))
    if share and not count:
        note(f"No labels are kept apart, since that takes {_BLOCK_SECONDS / share:.0f} s of them.")
    chosen = [blocks[int((rank + 0.5) * len(blocks) / count)] for rank in range(count)]

    training, apart = [each.mask.copy() for each in recordings], {}
    for number, block in chosen:
        each = recordings[number]
        guard = round(_GUARD_SECONDS * each.recording.rate_hz)
        training[number][max(0, block[0] - guard) : block[-1] + 1 + guard] = UNLABELLED
        if number not in apart:
            apart[number] = np.full_like(each.mask, UNLABELLED)
        apart[number][block] = each.mask[block]
    return (
        [dataclasses.replace(each, mask=mask) for each, mask in zip(recordings, training, strict=True)],
        [dataclasses.replace(recordings[number], mask=mask) for number, mask in sorted(apart.items())],
    )


def labelled_seconds(recordings: Sequence[LabelledRecording]) -> float:
    return float(sum(np.count_nonzero(_usable(each)) / each.recording.rate_hz for each in recordings))


def around_labels(recordings: Sequence[LabelledRecording]) -> list[LabelledRecording]:
    """Cuts out the labelled parts. Training would seldom come upon a few labelled minutes in a day of signal."""
    pieces = []
    for each in recordings:
        context = round(_CONTEXT_SECONDS * each.recording.rate_hz)
        wanted = np.zeros(len(each.mask), bool)
        for start, stop in sliding.runs(_usable(each)):
            wanted[max(0, start - context) : stop + context] = True
        pieces += [_piece(each, slice(start, stop)) for start, stop in sliding.runs(wanted)]
    if not pieces:
        raise InputError("Every label lies where the signal is missing, flat or saturated.", "Label some signal.")
    return pieces


def _usable(each: LabelledRecording) -> np.ndarray:
    return (each.mask != UNLABELLED) & ~each.recording.no_signal()


def _blocks(each: LabelledRecording) -> list[np.ndarray]:
    """Gives the places of the labelled samples, in blocks of equal length."""
    places = np.flatnonzero(_usable(each))
    count = max(1, round(len(places) / (_BLOCK_SECONDS * each.recording.rate_hz)))
    return np.array_split(places, count) if len(places) else []


def _piece(each: LabelledRecording, part: slice) -> LabelledRecording:
    whole = each.recording
    out_of_range = None if whole.out_of_range is None else whole.out_of_range[part]
    recording = dataclasses.replace(whole, samples=whole.samples[:, part], out_of_range=out_of_range)
    return LabelledRecording(recording, each.mask[part], tuple(signal[part] for signal in each.motion))
