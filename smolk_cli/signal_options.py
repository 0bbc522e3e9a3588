"""The flags that say what a model's file does not. `export` and `compare` share them."""

from typing import Annotated, Any, Literal

import typer

from tinyml_smolk.task_kinds import TaskName


def _signal(name: str, text: str) -> Any:
    return typer.Option(name, help=text, rich_help_panel="The signal, where the model does not say")


Rate = Annotated[float | None, _signal("--rate", "The model's samples a second.")]
Window = Annotated[int | None, _signal("--window", "Samples in a window, if the model takes any length.")]
Hop = Annotated[
    int | None,
    typer.Option("--hop", min=1, help="Give a result for every N new samples, at the model's rate.", metavar="N"),
]
TimeAxis = Annotated[int | None, _signal("--time-axis", "The input's axis that is time; the batch is axis 0.")]
Tensor = Annotated[bool, _signal("--tensor", "The input is no signal: it has no rate, and goes in as it is.")]
Output = Annotated[str | None, _signal("--output", "Which of several outputs to keep; commas join several.")]
Task = Annotated[TaskName | None, _signal("--task", "What the output means.")]
Returns = Annotated[
    Literal["probabilities", "logits", "log_probabilities"] | None,
    _signal("--returns", "How a classifier or a segmenter gives its scores."),
]
Band = Annotated[tuple[float, float] | None, _signal("--filter", "Band-pass edges in Hz: LOW HIGH.")]
FilterOrder = Annotated[int | None, _signal("--filter-order", "Of the Butterworth band-pass; 2 if unset.")]
Normalisation = Annotated[
    Literal["zscore", "minmax", "running", "none"] | None,
    _signal("--normalisation", "zscore and minmax (to 0..1) are for each window and channel; running is causal."),
]
Mean = Annotated[str | None, _signal("--mean", "The model sees (x - mean) / std: one value, A,B,.. or a .npy.")]
Std = Annotated[str | None, _signal("--std", "What the model's input was divided by, given like --mean.")]
Settling = Annotated[
    bool | None, _signal("--settling/--no-settling", "PPG: keep out start-up, an arriving finger and jolts.")
]
NeedsHeartbeat = Annotated[
    bool | None, _signal("--needs-heartbeat/--labels-anything", "ECG: give no label without a credible heartbeat.")
]
Smoothing = Annotated[int | None, _signal("--smoothing", "Samples to smooth a mask over; 0 is none.")]
Threshold = Annotated[list[float] | None, _signal("--threshold", "A probability: one, or one for each label.")]
Channels = Annotated[str | None, _signal("--channels", "Channel names, with commas between.")]
Classes = Annotated[str | None, _signal("--classes", "Names of classes or values, with commas between.")]

# Each command's parameter, and the keyword that `export_model` knows it by.
_KEYWORDS = {"rate": "rate_hz", "band": "band_hz", "threshold": "thresholds"} | {
    name: name
    for name in (
        *("window", "time_axis", "tensor", "output", "task", "returns", "filter_order", "normalisation"),
        *("mean", "std", "settling", "needs_heartbeat", "smoothing", "channels", "classes", "hop"),
    )
}


def given(parameters: dict[str, Any]) -> dict[str, Any]:
    """Those of a command's parameters that are flags of this module, and were set."""
    found = {key: parameters[name] for name, key in _KEYWORDS.items() if parameters.get(name) not in (None, [])}
    names = {key: tuple(map(str.strip, found[key].split(","))) for key in ("channels", "classes") if key in found}
    return found | names
