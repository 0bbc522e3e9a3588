"""Trains a model of the heart rate in motion, from scratch or from a trained one."""

import hashlib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from tinyml_smolk.datasets.labelled_ppg import require_names
from tinyml_smolk.datasets.rated_recordings import RatedRecording, load_rated, require_rates
from tinyml_smolk.datasets.synthetic.motion_scenes import SECONDS, Exercise, MotionScenes
from tinyml_smolk.errors import InputError
from tinyml_smolk.inference.rate_evaluation import fingerprint, score_recordings
from tinyml_smolk.models.base import Model
from tinyml_smolk.models.checkpoints import load_model, require_checkpoint_place
from tinyml_smolk.models.motion import MOTION_SPEC, MotionNetwork
from tinyml_smolk.progress import note
from tinyml_smolk.recordings.stretches import held, spans
from tinyml_smolk.results import MotionTraining
from tinyml_smolk.signal.motion_spectra import SPAN_SECONDS
from tinyml_smolk.training.loop import open_device, run_steps, save_trained
from tinyml_smolk.training.motion_plan import STEPS, TUNING_STEPS, motion_plan

_LONGEST_UNLABELLED_SECONDS = 10  # the true rate is interpolated over shorter gaps


def train_motion(
    data: str | Path,
    out: str | Path,
    *,
    also: Sequence[str | Path] = (),
    leave_out: Collection[str] = (),
    start: str | Path | None = None,
    steps: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    **reading: Any,
) -> MotionTraining:
    """Trains ppg-motion's network and writes the checkpoint `out`. After Ctrl-C, the same call continues.

    `data` and each of `also` is a collection or a recording, with its true heart rate. `leave_out` names recordings to
    do without, `start` is a model to fine-tune, and `reading` is as for `load_windows`.
    The scores are on the training data.
    """
    first = None if start is None else load_model(start)
    network = None if first is None else first.network
    if network is not None and not isinstance(network, MotionNetwork):
        raise InputError(f"{start} is a {network.architecture}.", "Start from ppg-motion, or a model trained like it.")
    if steps is None:
        steps = STEPS if first is None else TUNING_STEPS
    where, out = open_device(device), Path(out)
    require_checkpoint_place(out)
    sets = _read_sets([data, *also], leave_out, reading)
    recordings = [each for found in sets for each in found]
    scenes = MotionScenes([_exercises(found) for found in sets])
    torch.manual_seed(seed)
    plan = motion_plan(scenes, steps, seed, where, network)
    history: dict[str, Any] = {"recipe": "default" if first is None else "fine-tuning", "steps": steps, "seed": seed}
    history["recordings"] = [each.name for each in recordings]
    seen = [fingerprint(each) for each in recordings]
    weights = b"".join(tensor.detach().cpu().numpy().tobytes() for tensor in plan.network.parameters())
    identity = {"data": seen, "start": hashlib.sha256(weights).hexdigest()}
    progress = run_steps(
        plan.network, plan.optimiser, plan.loss, plan.rate, steps=steps, seed=seed, out=out, identity=identity
    )
    if first is not None:
        history["start"], seen = first.name, seen + first.provenance.get("fingerprints", [])
    model = Model(plan.finish(), MOTION_SPEC, out.stem, {**history, "fingerprints": sorted(set(seen))})
    save_trained(model, out)
    result = {
        **history,
        "model": model.name,
        "data": str(data),
        "synthetic": False,
        "out": out,
        "parameters": sum(parameter.numel() for parameter in model.network.parameters()),
        "loss": progress.loss,
        "training_scores": score_recordings(model, recordings)[0],
    }
    if first is not None:
        result["starting_scores"] = score_recordings(first, recordings)[0]
    return cast(MotionTraining, result)


def _read_sets(
    paths: Sequence[str | Path], leave_out: Collection[str], reading: dict[str, Any]
) -> list[list[RatedRecording]]:
    sets = [load_rated(path, MOTION_SPEC, **reading) for path in paths]
    require_names([each for found in sets for each in found], leave_out)
    kept = ([each for each in found if each.name not in leave_out] for found in sets)
    return [require_rates(found, path) for found, path in zip(kept, paths, strict=True)]


def _exercises(recordings: list[RatedRecording]) -> list[Exercise]:
    """Cuts one set's recordings into the stretches that have signal and a true rate for as long as a scene lasts."""
    exercises = []
    for each in recordings:
        recording, middles = each.recording, each.ends - SPAN_SECONDS / 2
        signals, rate_hz = np.vstack([recording.samples, *each.other_pulses]), recording.rate_hz
        absent = recording.no_signal() | np.isnan(signals).any(0)
        times = np.arange(len(absent)) / rate_hz
        labels_near = np.searchsorted(middles, times + np.array([[-1], [1]]) * _LONGEST_UNLABELLED_SECONDS)
        absent |= labels_near[0] == labels_near[1]
        for first, stop in spans(absent, rate_hz).tolist():
            if stop - first >= SECONDS * rate_hz:
                part = held(signals[:, first:stop], absent[first:stop])
                pulses = np.delete(part, (1, 2, 3), 0)
                exercises.append(Exercise.of(pulses, part[1:4], rate_hz, middles - first / rate_hz, each.bpm))
    if not exercises:
        raise InputError(
            f"{recordings[0].name} has no unbroken {SECONDS} s with a true heart rate.", "Give longer recordings."
        )
    note(f"Learning from {sum(each.seconds for each in exercises) / 60:,.1f} min in {len(exercises):,} stretches.")
    return exercises
