"""Runs whole recordings through a board's streaming form, and scores that path beside ONNX Runtime."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from device_bench.bench.tolerance import is_close_enough
from device_bench.board import Board, Duration
from device_bench.results import StreamedBench
from exporters.backends.tflite.interpreter import INTERPRETER, MicroRunner
from exporters.bundle import Bundle
from tinyml_smolk.datasets.labelled_ppg import LabelledRecording
from tinyml_smolk.metrics.segmentation import score_masks
from tinyml_smolk.models.onnx_model import OnnxModel
from tinyml_smolk.models.receptive_field import ReceptiveField, stitched
from tinyml_smolk.progress import note, track
from tinyml_smolk.recordings.labels import UNLABELLED
from tinyml_smolk.recordings.stretches import stretches
from tinyml_smolk.signal.input_layout import in_model_order
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import decide


@dataclass(frozen=True)
class _Piece:
    signal: np.ndarray  # conditioned, (channels, time)
    labels: np.ndarray


def bench_streaming(
    board: Board, bundle: Bundle, recordings: list[LabelledRecording], windows: int
) -> tuple[StreamedBench | None, list[str]]:
    """The figures, from as much signal as `windows` hold, and any failed check. Zeros follow each stretch's end."""
    manifest, spec, streaming = bundle.manifest, bundle.manifest.spec, bundle.manifest.streaming
    pieces = _shortened(list(_pieces(recordings, spec)), windows * spec.window, spec)
    if streaming is None or not pieces:
        return None, []
    field, onnx_model = ReceptiveField(*streaming.reach, streaming.period), OnnxModel(bundle.onnx_path)
    sent: list[tuple[np.ndarray, int]] = []  # what the board's model was given, and the length of each stretch

    def on_desktop(runner: MicroRunner) -> np.ndarray:
        def whole_windows(encoded: np.ndarray) -> np.ndarray:
            return np.stack([runner.run([window]).ravel() for window in in_model_order(encoded, spec.interleave)])

        parts = [stitched(whole_windows, inputs, spec.window, field)[:length] for inputs, length in sent]
        return manifest.output.decode(np.concatenate(parts))

    found, references, work, steps = [], [], Duration(), 0
    for piece in track(pieces, "Streaming through the board", len(pieces)):
        length = piece.signal.shape[-1]
        run = board.run_stream(np.pad(piece.signal, ((0, 0), (0, max(field.ahead, streaming.lag)))))
        found.append(manifest.output.decode(run.outputs[:length]))
        sent.append((run.inputs, length))
        references.append(stitched(onnx_model.predict, piece.signal, spec.window, field))
        work, steps = work + run.model, steps + run.steps

    ours, theirs = np.concatenate(found), np.concatenate(references)
    whole = on_desktop(MicroRunner(bundle.tflite_path.read_bytes()))
    masks = [np.concatenate([decide(x[None], spec)[0] for x in outputs]) for outputs in (found, references)]
    error = float(np.abs(ours - whole).max())
    result = {
        "seconds": len(ours) / spec.rate_hz,
        "model_cycles_per_second": round(work.cycles / steps * spec.rate_hz / streaming.step),
        "bit_exact": error == 0,
        "max_abs_error": float(np.abs(ours - theirs).max()),
        "rms_error": float(np.sqrt(np.mean((ours - theirs) ** 2))),
        "agreement": float(np.mean(masks[0] == masks[1])) if spec.kind.has_labels else None,
        **_scores(masks[0], masks[1], np.concatenate([piece.labels for piece in pieces])),
    }
    failure = f"A stream's output differs from {INTERPRETER}'s on whole windows by up to {error:.2g}."
    return cast(StreamedBench, result), [] if is_close_enough(bundle, ours, whole, on_desktop) else [failure]


def _pieces(recordings: list[LabelledRecording], spec: SignalSpec) -> Iterator[_Piece]:
    for each in recordings:
        recording = each.recording
        for stretch in stretches(recording, spec, recording.no_signal()):
            offsets = np.rint(np.arange(stretch.signal.shape[-1]) * recording.rate_hz / spec.rate_hz).astype(int)
            if len(offsets) >= spec.smoothing:
                yield _Piece(stretch.signal, each.mask[np.minimum(stretch.start + offsets, stretch.stop - 1)])


def _shortened(pieces: list[_Piece], samples: int, spec: SignalSpec) -> list[_Piece]:
    """The same share from the start of each stretch, or of an even spread of them if they are many."""
    total = sum(len(piece.labels) for piece in pieces)
    if total <= samples:
        return pieces
    pieces = pieces[:: -(-len(pieces) * spec.window // samples)]
    share = samples / sum(len(piece.labels) for piece in pieces)
    lengths = [min(len(piece.labels), max(spec.window, int(share * len(piece.labels)))) for piece in pieces]
    note(f"Streaming {sum(lengths) / spec.rate_hz:,.0f} s of {total / spec.rate_hz:,.0f} s; --windows raises that.")
    return [_Piece(piece.signal[:, :kept], piece.labels[:kept]) for piece, kept in zip(pieces, lengths, strict=True)]


def _scores(mask: np.ndarray, reference: np.ndarray, labels: np.ndarray) -> dict[str, Any]:
    known = labels != UNLABELLED
    if not known.any():
        return {}
    ours, theirs = (score_masks(predictions[None, known], labels[None, known]) for predictions in (mask, reference))
    return ours | {f"{key}_reference": value for key, value in theirs.items() if key != "dice_all_artifact"}
