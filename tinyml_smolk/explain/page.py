"""One self-contained HTML page that explains a model, with each figure also saved alone."""

import base64
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib import rc_context

from tinyml_smolk.datasets.load import load_set
from tinyml_smolk.errors import InputError
from tinyml_smolk.explain import kernels, segmenter
from tinyml_smolk.figures import STYLE, Plate, render
from tinyml_smolk.files import replace_folder, require_replaceable
from tinyml_smolk.models.base import Model
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.models.classifier import SmolkClassifier
from tinyml_smolk.models.live import LiveSegmenter
from tinyml_smolk.models.segmenter import SmolkSegmenter
from tinyml_smolk.progress import track
from tinyml_smolk.recordings.reading import open_recording
from tinyml_smolk.recordings.stretches import cut
from tinyml_smolk.results import ExplainResult
from tinyml_smolk.spec import SignalSpec

__all__ = ["explain"]

PAGE_NAME = "index.html"
_GENERATOR = "tinyml-smolk explain"


@dataclass(frozen=True)
class _Example:
    """The signal that the model is explained on."""

    name: str
    windows: np.ndarray
    seconds: np.ndarray | None = None  # the time of each window's samples, if they come from one recording


def explain(
    model: str | Path | Model,
    out: str | Path,
    recording: str | Path | None = None,
    *,
    window: int = 1,
    rate_hz: float | None = None,
    column: str | None = None,
    invert: bool = False,
    filtered: bool | None = None,
) -> ExplainResult:
    """Write `out`/index.html, and each of its figures as PNG and PDF under `out`/figures.

    `recording` may also be a set of windows, and is synthetic if left out. `window` counts from 1.
    """
    model, out = model if isinstance(model, Model) else load_model(model), Path(out)
    if isinstance(model.network, LiveSegmenter):
        raise InputError(
            f"{model.name} has a second stage, so its predictions are not a sum over kernels that could be drawn.",
            "Explain a one-layer segmenter, such as ppg-medium.",
        )
    require_replaceable(out, _is_explanation)
    example = _open_example(recording, model.spec, filtered, rate_hz=rate_hz, column=column, invert=invert)
    if not 1 <= window <= len(example.windows):
        raise InputError(f"There is no window {window} in {example.name}.", f"Choose 1 to {len(example.windows)}.")
    with rc_context(STYLE):
        plates = _plates(model, example, window - 1)
    signal = f"window {window} of {len(example.windows)} in {example.name}"
    _write(out, plates, model, signal)
    return {
        "model": model.name,
        "signal": signal,
        "page": out / PAGE_NAME,
        "figures": [out / "figures" / f"{plate.name}.png" for plate in plates],
    }


def _open_example(source: str | Path | None, spec: SignalSpec, filtered: bool | None, **options: Any) -> _Example:
    found = load_set("synthetic" if source is None else source, spec, filtered=filtered, **options)
    if found is not None:
        return _Example("synthetic data" if found.synthetic else found.name, found.signals)
    recording = open_recording(str(source), spec.channels, out=None, **options)
    windows, places = cut(recording, spec)
    return _Example(str(source), windows, places / recording.rate_hz)


def _plates(model: Model, example: _Example, index: int) -> list[Plate]:
    network, spec, window = model.network, model.spec, example.windows[index]
    if isinstance(network, SmolkSegmenter):
        plates = [segmenter.window_plate(model, window, _times(example, index, spec))]
        if example.seconds is not None and len(example.windows) > 1:
            plates.append(segmenter.overview_plate(model, example.windows, example.seconds))
        gallery = kernels.gallery(network.bank, spec.rate_hz, network.weights.detach().numpy(), ("artifact", "clean"))
        return [*plates, kernels.importance_plate(network), *gallery]
    from tinyml_smolk.explain.ecg import ecg_figures

    plates = ecg_figures(model, window)
    if isinstance(network, SmolkClassifier):
        likeliest = int(model.predict(window[None]).argmax())
        weights = network.kernel_weights.detach().numpy()
        # Only the differences between classes reach a softmax.
        signed = weights[likeliest] - weights.mean(0)
        plates += kernels.gallery(network.bank, spec.rate_hz, signed, (f"class {spec.classes[likeliest]}", "the rest"))
    return plates


def _times(example: _Example, index: int, spec: SignalSpec) -> np.ndarray:
    """Seconds for a window's samples, up to where a short recording starts to repeat."""
    even = np.arange(spec.window) / spec.rate_hz
    if example.seconds is None:
        return even
    seconds = example.seconds[index]
    repeats = np.flatnonzero(np.diff(seconds) < 0)
    return seconds[0] + even[: repeats[0] + 1 if len(repeats) else None]


def _write(out: Path, plates: list[Plate], model: Model, signal: str) -> None:
    template = Path(__file__).with_name("page.html.jinja").read_text(encoding="utf-8")
    images = {}
    with replace_folder(out, _is_explanation) as folder:
        (folder / "figures").mkdir()
        for plate in track(plates, "Drawing"):
            files = {kind: render(plate.figure, kind) for kind in ("png", "pdf")}
            for kind, content in files.items():
                (folder / "figures" / f"{plate.name}.{kind}").write_bytes(content)
            images[plate.name] = base64.b64encode(files["png"]).decode()
        page = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
            generator=_GENERATOR,
            model=model,
            parameters=sum(parameter.numel() for parameter in model.network.parameters()),
            signal=signal,
            plates=plates,
            images=images,
        )
        (folder / PAGE_NAME).write_text(page, encoding="utf-8", errors="replace")


def _is_explanation(folder: Path) -> bool:
    try:
        with (folder / PAGE_NAME).open("rb") as page:
            return f'content="{_GENERATOR}"'.encode() in page.read(512)
    except OSError:
        return False
