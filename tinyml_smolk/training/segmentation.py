"""Training a PPG segmenter: the paper's SMoLK, or the live one."""

import dataclasses
import hashlib
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, cast

import torch

from tinyml_smolk.datasets.labelled_ppg import LabelledRecording
from tinyml_smolk.datasets.load import synthetic_windows
from tinyml_smolk.datasets.segmenter_data import SegmenterData
from tinyml_smolk.datasets.synthetic.scenes import Scenes
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.inference.evaluation import score_data
from tinyml_smolk.models.base import Model
from tinyml_smolk.models.checkpoints import load_model, require_checkpoint_place
from tinyml_smolk.models.kernel_bank import kernel_counts
from tinyml_smolk.models.live import LIVE_SPEC, LiveSegmenter
from tinyml_smolk.models.segmenter import PPG_SPEC, SmolkSegmenter
from tinyml_smolk.results import BeforeAndAfter, SegmenterTraining
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.training import held_out, live
from tinyml_smolk.training.loop import Plan, open_device, run_steps, save_trained
from tinyml_smolk.training.rehearsal import with_rehearsal
from tinyml_smolk.training.segmenter_examples import Examples, load_examples
from tinyml_smolk.training.smolk_plans import Job, augmented_plan, paper_plan

__all__ = ["train_live_segmenter", "train_segmenter"]

DEFAULT_STEPS = {"default": 6000, "paper": 512}
_SCORED_AT_MOST = 128  # windows or recordings
_SYNTHETIC_WINDOWS = 512
_NOTABLE_DICE = 0.01


def train_segmenter(
    data: str | Path | Windows,
    out: str | Path,
    *,
    size: str = "medium",
    recipe: str = "default",
    steps: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    smoothing: int = PPG_SPEC.smoothing,
    pulses: Sequence[str | Path] = (),
    leave_out: Collection[str] = (),
    **reading: Any,
) -> SegmenterTraining:
    """Train the paper's SMoLK on `data` and write the checkpoint `out`. After Ctrl-C, the same call continues.

    `recipe` is default or paper. `pulses` are files of mostly clean pulse, which need no labels. `leave_out` names
    recordings of any collection to do without. `reading` is as for `load_windows`. The scores are on training data.
    """
    if recipe not in DEFAULT_STEPS:
        raise InputError(f"The recipe {recipe!r} is unknown.", f"Use {' or '.join(DEFAULT_STEPS)}.")
    if pulses and recipe == "paper":
        raise InputError("The paper's recipe learns from labelled windows only.", "Leave --pulses out.")
    steps = DEFAULT_STEPS[recipe] if steps is None else steps
    spec = dataclasses.replace(PPG_SPEC, smoothing=smoothing, settling=True)
    counts, where = kernel_counts(size), open_device(device)
    require_checkpoint_place(Path(out))
    examples = load_examples(data, spec, pulses, leave_out, reading)
    torch.manual_seed(seed)
    plan = (paper_plan if recipe == "paper" else augmented_plan)(Job(examples, spec, counts, steps, seed, where))
    settings = {"size": size, "recipe": recipe, "steps": steps, "seed": seed}
    return _train(plan, examples, spec, Path(out), settings, {"architecture": SmolkSegmenter.architecture})


def train_live_segmenter(
    data: str | Path,
    out: str | Path,
    *,
    start: str | Path | None = None,
    hold_out: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    pulses: Sequence[str | Path] = (),
    leave_out: Collection[str] = (),
    **reading: Any,
) -> SegmenterTraining:
    """Train ppg-live's network on raw labelled recordings, or fine-tune the model `start` on them.

    Fine-tuning keeps the share `hold_out` of the labels apart, a quarter by default, and scores both models on them.
    The other arguments and the result are `train_segmenter`'s.
    """
    if start is None and hold_out is not None:
        raise InputError("--hold-out is for fine-tuning.", "Add --from ppg-live, or leave it out.")
    first = None if start is None else load_model(start)
    network = None if first is None else first.network
    if network is not None and not isinstance(network, LiveSegmenter):
        raise InputError(f"{start} is a {network.architecture}.", "Start from ppg-live, or a model trained like it.")
    if steps is None:
        steps = live.STEPS if first is None else live.TUNING_STEPS
    spec, where = LIVE_SPEC if first is None else first.spec, open_device(device)
    require_checkpoint_place(Path(out))
    # In fine-tuning, the generated scenes supply a label that the user's own lack.
    examples = load_examples(data, spec, pulses, leave_out, reading, needs_both_labels=first is None)
    if not examples.recordings:
        raise InputError(
            f"The live segmenter learns from raw signal, and {examples.windows.name} holds prepared windows.",
            "Give a recording with --labels, a collection, or a folder of published windows.",
        )
    labelled, apart = examples.recordings, list[LabelledRecording]()
    if first is not None:
        training, apart = held_out.split_labels(labelled, held_out.DEFAULT_SHARE if hold_out is None else hold_out)
        examples, labelled = dataclasses.replace(examples, recordings=training), held_out.around_labels(training)
    torch.manual_seed(seed)
    scenes = Scenes(labelled, examples.pulses)
    plan = live.live_plan(scenes, spec, steps, seed, where, network)
    if network is not None:
        plan = with_rehearsal(plan, network, scenes, spec, steps, seed)
    settings = {"size": "live", "recipe": "default" if first is None else "fine-tuning", "steps": steps, "seed": seed}
    weights = b"".join(tensor.detach().cpu().numpy().tobytes() for tensor in plan.network.parameters())
    identity = {"architecture": LiveSegmenter.architecture, "start": hashlib.sha256(weights).hexdigest()}
    result = _train(plan, examples, spec, Path(out), settings, identity, first)
    if first is not None:
        _add_comparisons(result, first, load_model(out), SegmenterData(examples.windows, spec, apart))
    return result


def _add_comparisons(result: SegmenterTraining, first: Model, tuned: Model, apart: SegmenterData) -> None:
    """Scores both models on what fine-tuning has not seen: the labels kept apart, and synthetic signals."""

    def compare(data: SegmenterData, seconds: float) -> BeforeAndAfter:
        return {"seconds": seconds, "before": score_data(first, data), "after": score_data(tuned, data)}

    synthetic = SegmenterData(synthetic_windows(first.spec, _SYNTHETIC_WINDOWS, seed=0), first.spec)
    result["on_synthetic"] = compare(synthetic, _SYNTHETIC_WINDOWS * first.spec.seconds)
    kept = compare(apart, held_out.labelled_seconds(apart.recordings)) if apart.recordings else None
    result["held_out"] = kept
    if kept and kept["after"]["dice"] < kept["before"]["dice"] - _NOTABLE_DICE:
        warnings.warn(
            f"On the labels kept apart, {first.name} does better than the tuned model. Keep it, or label more.",
            SmolkWarning,
            stacklevel=3,
        )


def _train(
    plan: Plan,
    examples: Examples,
    spec: SignalSpec,
    out: Path,
    settings: dict[str, Any],
    identity: dict[str, Any],
    first: Model | None = None,
) -> SegmenterTraining:
    identity = {**settings, **identity, "smoothing": spec.smoothing, "data": examples.digest()}
    steps, seed = settings["steps"], settings["seed"]
    progress = run_steps(
        plan.network, plan.optimiser, plan.loss, plan.rate, steps=steps, seed=seed, out=out, identity=identity
    )
    history = {**settings, **examples.history(spec)}
    seen = history.pop("fingerprints")
    if first is not None:
        history["start"], seen = first.name, sorted({*seen, *first.provenance.get("fingerprints", ())})
    model = Model(plan.finish(), spec, out.stem, {**history, "fingerprints": seen})
    if first is not None and first.calibrates_on_synthetic:  # most of what it was tuned on is synthetic too
        model.provenance["calibration"] = "synthetic"
    save_trained(model, out)

    scored = SegmenterData(examples.windows.spread(_SCORED_AT_MOST), spec, examples.recordings[:_SCORED_AT_MOST])
    scores = score_data(model, scored)
    has_both_labels = 0 < scores["dice_all_artifact"] < 1
    if has_both_labels and scores["dice"] <= scores["dice_all_artifact"]:
        warnings.warn(
            "On its own training data, the model's DICE is no better than calling everything artifact. "
            "Raise --steps or --size, and check the labels.",
            SmolkWarning,
            stacklevel=3,
        )
    result = {
        **history,
        "model": model.name,
        "data": examples.windows.name,
        "out": out,
        "parameters": sum(parameter.numel() for parameter in model.network.parameters()),
        "loss": progress.loss,
        "training_scores": scores,
        **({} if first is None else {"starting_scores": score_data(first, scored)}),
    }
    return cast(SegmenterTraining, result)
