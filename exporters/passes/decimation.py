"""`--fast`: run the first kernels, and the pointwise steps after them, on every n-th sample.

A band-limited signal is known from those samples, so shorter kernels can be fitted to give nearly the same values.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from exporters.graph import CHANNELS, HEIGHT, TIME, Graph, Node, Window, ops
from exporters.graph.execute import Inputs, each_window, run
from exporters.graph.layouts import reshaped
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of
from tinyml_smolk.tasks.agreement import class_faults
from tinyml_smolk.tasks.values import relative_errors

FACTORS = (8, 6, 5, 4, 3, 2)
MIN_AGREEMENT = 0.97
MIN_CLASS_DICE = 0.85
MAX_SCORE_LOSS = 0.005
MAX_VALUE_ERROR = 0.05  # for values and signals, which have no labels: RMS, as a share of each one's spread
# A mask must also hold up in the worst of several parts of the data, as it would have to for one person.
MAX_PART_SCORE_LOSS, _PARTS, _FEWEST_PART_WINDOWS = 0.01, 4, 8
# How many labels change depends on how sure the model is of the data. How far a probability moves where it is close
# to the threshold does not, so that figure carries over from the calibration data to other people.
MAX_CLOSE_SHIFT, _CLOSE = 0.012, 0.1
MAX_ALIASED_ENERGY = 0.01
# A model is surer of synthetic signals than of real ones, so there the two limits above pass too much aliasing.
MAX_SYNTHETIC_ALIASED_ENERGY = 0.002
# Keeps the fit from leaning on bands that calibration hardly fills, which int8 noise would.
_RIDGE = 1e-4


@dataclass(frozen=True)
class Decimation:
    """What `--fast` chose and what it cost on the calibration data. A factor of 1 leaves the model as it was."""

    factor: int
    reason: str
    agreement: float | None = 1.0  # None where there are no labels
    score_loss: float | None = None  # DICE, macro F1, or the rise in mean absolute error; None without labels
    mac_ratio: float = 1.0
    close_shift: float | None = None  # the mean change in a mask's probabilities that were close to the threshold


def choose_decimation(
    graph: Graph, inputs: Inputs, labels: np.ndarray | None, spec: SignalSpec, synthetic: bool = False
) -> tuple[Graph, Decimation]:
    bank, unchanged = _first_kernels(graph), 1.0 if spec.kind.has_labels else None
    if not bank:
        return graph, Decimation(1, "the model does not start with plain convolutions over time", unchanged)
    signals = [values[bank[0].source] for values in each_window(Graph(graph.inputs, bank[0].source), inputs)]
    reference = run(graph, inputs)
    reason = ""
    for factor in FACTORS:
        aliased = _energy_above(np.stack(signals), 0.5 / factor)
        if aliased > (MAX_SYNTHETIC_ALIASED_ENERGY if synthetic else MAX_ALIASED_ENERGY):
            cut = spec.rate_hz / 2 / factor
            reason = f"the signal is not band-limited: {aliased:.1%} of its energy lies above {cut:.3g} Hz"
            continue
        candidate = decimate(graph, bank, signals, factor)
        if candidate.macs > 0.75 * graph.macs:
            reason = "most of the work comes after the first kernels"
            continue
        outputs, masks = run(candidate, inputs), spec.kind.marks_artifacts
        comparison = task_of(spec).compare(outputs, reference, None, spec)
        agreement, moved = comparison["agreement"], max(relative_errors(comparison).values(), default=0.0)
        loss = None if labels is None else _score_loss(outputs, reference, labels, spec)
        shift = close_shift(outputs, reference, spec) if masks else None
        worst = _worst_part_loss(outputs, reference, labels, spec) if masks and labels is not None else 0.0
        if moved > MAX_VALUE_ERROR:
            reason = f"a factor of {factor} moves an output by {moved:.1%} of its spread"
        elif agreement is not None and (agreement < MIN_AGREEMENT or (loss or 0) > MAX_SCORE_LOSS):
            reason = f"a factor of {factor} keeps {agreement:.1%} of the labels and loses {loss or 0:.4f} of the score"
        elif lost := next(class_faults(comparison.get("agreement_by_class", {}), MIN_CLASS_DICE), None):
            reason = f"a factor of {factor} loses a class. {lost.removesuffix('.')}"
        elif worst > MAX_PART_SCORE_LOSS:
            reason = f"a factor of {factor} loses {worst:.4f} of the score on part of the data"
        elif (shift or 0) > MAX_CLOSE_SHIFT:
            reason = f"a factor of {factor} moves the probabilities near the threshold by {shift:.3f}"
        else:
            reason = "the largest factor within the limits"
            return candidate, Decimation(factor, reason, agreement, loss, graph.macs / candidate.macs, shift)
    return graph, Decimation(1, reason, unchanged)


def _score_loss(outputs: np.ndarray, reference: np.ndarray, labels: np.ndarray, spec: SignalSpec) -> float:
    return task_of(spec).loss(task_of(spec).compare(outputs, reference, labels, spec)) or 0.0


def _worst_part_loss(outputs: np.ndarray, reference: np.ndarray, labels: np.ndarray, spec: SignalSpec) -> float:
    parts = np.array_split(np.arange(len(labels)), max(1, min(_PARTS, len(labels) // _FEWEST_PART_WINDOWS)))
    return max(_score_loss(outputs[part], reference[part], labels[part], spec) for part in parts)


def close_shift(outputs: np.ndarray, reference: np.ndarray, spec: SignalSpec) -> float:
    """Over the samples close to the threshold, or the closest hundredth if the model is surer than that."""
    ours, theirs = (task_of(spec).results(values, spec) for values in (outputs, reference))
    threshold = (*spec.thresholds, 0.5)[0]
    if spec.returns is None and (reference.min() < -1e-3 or reference.max() > 1 + 1e-3):  # a version 1 record's logits
        ours, theirs, threshold = expit(ours), expit(theirs), expit(threshold)
    distance = np.abs(theirs - threshold)
    return float(np.abs(ours - theirs)[distance <= max(_CLOSE, np.quantile(distance, 0.01))].mean())


def _energy_above(signals: np.ndarray, cycles_a_sample: float) -> float:
    samples = np.moveaxis(signals[:, 0], TIME, -1)
    samples = (samples - samples.mean(-1, keepdims=True)) * np.hanning(samples.shape[-1])
    power = (np.abs(np.fft.rfft(samples)) ** 2).sum((0, 1, 2))
    return float(power[np.fft.rfftfreq(samples.shape[-1]) > cycles_a_sample].sum() / (power.sum() or 1))


def _first_kernels(graph: Graph) -> list[ops.Conv]:
    """The convolutions that read the window, if nothing else does."""
    signal = graph.inputs[0]
    readers = graph.readers[signal]
    while readers and all(isinstance(node, ops.Layout) and node.shape == readers[0].shape for node in readers):
        readers = [reader for node in readers for reader in graph.readers[node]]
    bank = [node for node in readers if isinstance(node, ops.Conv) and node.groups == node.source.shape[HEIGHT] == 1]
    plain = all(conv.window.kernel[0] == conv.window.stride[1] == conv.window.dilation[1] == 1 for conv in bank)
    return bank if plain and bank == readers and len({conv.source for conv in bank}) == 1 else []


def decimate(graph: Graph, bank: list[ops.Conv], signals: list[np.ndarray], factor: int) -> Graph:
    source = bank[0].source
    kept = ops.crop(source, TIME, 0, source.shape[TIME], factor, "decimation")
    slow: dict[Node, Node] = {conv: _refit(conv, kept, signals, factor) for conv in bank}

    def change(old: Node, node: Node) -> Node | None:
        if old not in slow and old.inputs and all(source in slow for source in old.inputs):
            inputs = tuple(slow[source] for source in old.inputs)
            time = inputs[0].shape[TIME]
            if _is_pointwise(old):
                slow[old] = old.but(inputs=inputs, shape=(1, 1, time, old.shape[CHANNELS]))
            elif isinstance(old, ops.AveragePool) and old.window.kernel[1] == old.source.shape[TIME]:
                return old.but(inputs=inputs, window=Window((1, time)))
        # Whatever still reads this node at the full rate gets it interpolated; if nothing does, this drops out.
        return _interpolate(slow[old], factor, old.shape[TIME]) if old in slow else node

    return graph.map(change)


def _is_pointwise(node: Node) -> bool:
    if isinstance(node, ops.Affine):
        return TIME not in node.varies_along
    if isinstance(node, ops.Binary):
        return node.inputs[0].shape[TIME] == node.inputs[1].shape[TIME]
    return isinstance(node, ops.PerStep) or ops.is_pointwise_conv(node) or ops.is_channel_concat(node)


def _refit(conv: ops.Conv, kept: Node, signals: list[np.ndarray], factor: int) -> Node:
    """Least squares: the short kernels that best give the long kernels' outputs on the calibration data."""
    taps = 4 * math.ceil(conv.window.kernel[1] / factor / 4)  # the native kernel takes four at a time
    centre = (conv.window.kernel[1] - 1) / 2 - conv.window.pads[1][0]
    before = max(0, round((taps - 1) / 2 - centre / factor))
    outputs = math.ceil(conv.shape[TIME] / factor)
    after = max(0, outputs + taps - 1 - before - kept.shape[TIME])
    window = Window((1, taps), pads=((0, 0), (before, after)))

    covariance = cross = np.zeros(())
    for signal in signals:
        short = _rows(ops.patches(signal[:, :, ::factor], window)[:, :outputs])
        long = _rows(ops.patches(signal, conv.window)[:, ::factor])
        covariance, cross = covariance + short.T @ short, cross + short.T @ long
    ridge = _RIDGE * np.trace(covariance) / len(covariance) * np.eye(len(covariance))
    weights = np.linalg.solve(covariance + ridge, cross @ conv.weights.reshape(len(conv.weights), -1).T).T
    fitted = ops.conv(kept, weights.reshape(len(weights), 1, taps, -1), conv.bias, window, name=conv.name)
    return ops.crop(fitted.but(activation=conv.activation), TIME, 0, outputs)


def _rows(spans: np.ndarray) -> np.ndarray:
    return spans[0, :, :, 0].transpose(0, 2, 1).reshape(spans.shape[1], -1).astype(np.float64)


def _interpolate(node: Node, factor: int, time: int) -> Node:
    """Linear interpolation, as a convolution with one output channel for each phase."""
    share, channels = np.arange(factor) / factor, node.shape[CHANNELS]
    weights = np.einsum("pt,oi->poti", np.stack([1 - share, share], 1), np.eye(channels))
    phases = ops.conv(ops.hold_edges(node, TIME, (0, 1)), weights.reshape(-1, 1, 2, channels), name="interpolation")
    return ops.crop(reshaped(phases, (1, 1, node.shape[TIME] * factor, channels)), TIME, 0, time)
