"""The figures that explain a SMoLK classifier or an ECGencode model on one window."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.image import AxesImage
from scipy import ndimage

from tinyml_smolk.explain import attribution
from tinyml_smolk.explain.kernels import GROUP_NAMES, members_by_length
from tinyml_smolk.figures import NEGATIVE, POSITIVE, SIGNAL, Plate, new_figure
from tinyml_smolk.models.base import Model
from tinyml_smolk.models.classifier import SmolkClassifier
from tinyml_smolk.models.ecgencode import Ecgencode, EcgencodeNetwork
from tinyml_smolk.signal.preparation import model_inputs

_SIGNED = LinearSegmentedColormap.from_list("signed", [NEGATIVE, "white", POSITIVE])
_UNSIGNED = LinearSegmentedColormap.from_list("unsigned", ["white", POSITIVE])
_MOST_CLASSES = 5
_SHOWN_SECONDS = 4.0
_SALIENCY_BLUR_SECONDS = 0.01
_TIME = "Time in the window (s)"


def ecg_figures(model: Model, window: np.ndarray) -> list[Plate]:
    """`window` is conditioned, `(channels, window)`."""
    probabilities = model.predict(window[None])[0]
    likeliest = np.argsort(-probabilities, kind="stable")
    if isinstance(model.network, EcgencodeNetwork):
        encoder = model.network.encoder
        return [
            _saliency(model, window, int(likeliest[0]), probabilities),
            _lead_importance(model),
            _filter_responses(model, encoder),
            _filtered_lead(model, encoder, window),
        ]
    shown = np.sort(likeliest[:_MOST_CLASSES])
    plates = [_contributions(model, window, shown, probabilities)]
    if isinstance(model.network, SmolkClassifier):
        plates.append(_logit_terms(model, model.network, window, shown))
    return plates


def _contributions(model: Model, window: np.ndarray, shown: np.ndarray, probabilities: np.ndarray) -> Plate:
    spec = model.spec
    maps, swings = (attribution.contribution_map(model, window, centred=flag)[shown] for flag in (False, True))
    figure = new_figure(2.0 + 1.15 * len(shown))
    whole, *rows = figure.subplots(1 + len(shown), sharex=True)
    limit = spec.rate_hz * np.abs(swings).max() or 1
    for axes, index, values, swing in zip(rows, shown, maps, swings, strict=True):
        label = f"{spec.classes[index]}: adds up to {values.sum():+.2f}"
        whole.plot(np.arange(spec.window) / spec.rate_hz, spec.rate_hz * values, label=label)
        image = _heat_under_trace(axes, model, window, 0, spec.rate_hz * swing, Normalize(-limit, limit))
        axes.set_title(f"{spec.classes[index]}: probability {probabilities[index]:.2f}", loc="left")
    whole.axhline(0, color="grey", linewidth=0.6)
    whole.set_ylabel("Logit per second")
    figure.legend(loc="outside upper center", ncols=3)
    rows[-1].set_xlabel(_TIME)
    figure.colorbar(image, ax=rows, label="Contribution less its steady part (logit per second)", aspect=30)
    caption = (
        "Top: each kernel's activations, times its weight for the class, spread back over the samples that the kernel "
        "covered. Each curve adds up exactly to the kernel term of its logit, and fades at the ends, which fewer "
        "kernel positions cover. Much of it is a steady level that the class's bias cancels. Below: the same maps "
        "without that level. Vermilion stretches speak for the class more than the rest of the window, and blue ones "
        "less."
    )
    return Plate("contribution-map", "Contribution map", caption, figure)


def _logit_terms(model: Model, network: SmolkClassifier, window: np.ndarray, shown: np.ndarray) -> Plate:
    spec, (signal, spectrum) = model.spec, model_inputs(window[None], model.spec)
    with torch.no_grad():
        means = torch.cat([maps.mean(-1) for maps in network.feature_maps(torch.tensor(signal))], 1)
        by_kernel, by_bin = (network.kernel_weights * means).numpy(), network.spectrum_weights.numpy() * spectrum
    hertz = np.fft.rfftfreq(spec.window, 1 / spec.rate_hz)
    figure = new_figure(0.6 + 1.25 * len(shown))
    grid = figure.subplots(len(shown), 2, sharex="col", sharey="col", squeeze=False, width_ratios=(1.7, 1))
    for (left, right), index in zip(grid, shown, strict=True):
        terms = by_kernel[index]
        left.bar(range(len(terms)), terms, color=np.where(terms >= 0, POSITIVE, NEGATIVE))
        sums = []
        for length, members in members_by_length(network.bank).items():
            sums.append(f"{GROUP_NAMES[length]} {terms[members].sum():+.2f}")
            left.axvline(members[-1] + 0.5, color="grey", linewidth=0.6, linestyle=":")
        left.set_title(f"{spec.classes[index]}: {', '.join(sums)}", loc="left")
        left.set_ylabel("Logit")
        right.vlines(hertz, 0, by_bin[index], colors=[POSITIVE if term >= 0 else NEGATIVE for term in by_bin[index]])
        right.set_title(
            f"spectrum {by_bin[index].sum():+.2f}, bias {network.linear.bias[index].item():+.2f}", loc="left"
        )
    grid[-1, 0].set_xlabel("Kernel number")
    grid[-1, 1].set(xlabel="Frequency (Hz)", xlim=(0, _top_hertz(model)))
    caption = (
        "What each kernel's mean activation (left) and each bin of the power spectrum (right) adds to each class's "
        "logit in this window. The figures above a row add up to that logit."
    )
    return Plate("kernel-importance", "Kernel and spectrum importance", caption, figure)


def _saliency(model: Model, window: np.ndarray, target: int, probabilities: np.ndarray) -> Plate:
    spec, gradients = model.spec, attribution.smoothgrad(model, window, target)
    gradients = ndimage.gaussian_filter1d(gradients, _SALIENCY_BLUR_SECONDS * spec.rate_hz)
    gradients /= gradients.max() or 1
    strongest = np.argsort(-gradients.sum(1), kind="stable")[:3]
    panels = [(f"SmoothGrad, lead {spec.channels[lead]}", lead, gradients[lead]) for lead in strongest]
    panels.append(("Grad-CAM++, all leads", strongest[0], attribution.grad_cam_plus_plus(model, window, target)))
    figure = new_figure(0.8 + 1.15 * len(panels))
    rows = figure.subplots(len(panels), sharex=True)
    for axes, (title, lead, heat) in zip(rows, panels, strict=True):
        image = _heat_under_trace(axes, model, window, lead, heat, Normalize(0, 1))
        axes.set_title(title, loc="left")
    rows[-1].set_xlabel(_TIME)
    figure.suptitle(f"{spec.classes[target]}: probability {probabilities[target]:.2f}", fontsize=10)
    figure.colorbar(image, ax=list(rows), label="Relevance (share of the peak)", aspect=30)
    caption = (
        "Where the likeliest class's score comes from. SmoothGrad is the mean absolute gradient over 32 noisy copies, "
        "blurred over 10 ms, for the leads where it is largest. Grad-CAM++ weighs the latent ECG, which has far fewer "
        "steps. Both are estimates made after the fact, not a breakdown of the score."
    )
    return Plate("saliency", "SmoothGrad and Grad-CAM++", caption, figure)


def _lead_importance(model: Model) -> Plate:
    shares = 100 * attribution.lead_importance(model)
    figure = new_figure(1.0 + 0.35 * len(shares))
    axes = figure.subplots()
    image = axes.imshow(shares, cmap=_UNSIGNED, vmin=0, aspect="auto")
    for (row, column), share in np.ndenumerate(shares):
        axes.text(column, row, f"{share:.0f}", ha="center", va="center", fontsize=8)
    axes.set_xticks(range(shares.shape[1]), model.spec.channels)
    axes.set_yticks(range(len(shares)), [str(number + 1) for number in range(len(shares))])
    axes.set(xlabel="Input lead", ylabel="Augmented lead")
    figure.colorbar(image, label="Share (%)")
    caption = (
        "How much of each augmented lead comes from each input lead: the absolute spatial weight times the lead "
        "norm's gain, summed over the temporal kernels. A row adds up to 100%. The limb leads are mixtures of I and "
        "II, so the model can trade one for another."
    )
    return Plate("lead-importance", "Lead importance", caption, figure)


def _filter_responses(model: Model, encoder: Ecgencode) -> Plate:
    rate, (hertz, gains) = model.spec.rate_hz, attribution.temporal_responses(model)
    layers, count = encoder.temporal_convolutions, encoder.config.kernels_per_length
    figure = new_figure(0.5 + 1.3 * len(layers))
    grid = figure.subplots(len(layers), 2, squeeze=False)
    for group, (layer, (left, right)) in enumerate(zip(layers, grid, strict=True)):
        length = layer.kernel_size[1]
        for number, taps in enumerate(layer.weight.detach().flatten(1).numpy(), group * count):
            left.plot(1000 * np.arange(length) / rate, taps, linewidth=0.7)
            right.plot(hertz, gains[number], linewidth=0.7, label=str(number + 1))
        left.set_title(f"{length:,} taps", loc="left")
        left.set_ylabel("Weight")
        right.set(ylabel="Gain", xlim=(0, _top_hertz(model)), ylim=(0, None))
        right.legend(title="Kernel", loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1, labelspacing=0.2)
    grid[-1, 0].set_xlabel("Time within the kernel (ms)")
    grid[-1, 1].set_xlabel("Frequency (Hz)")
    caption = "The temporal kernels' taps and their gains by frequency. Every lead passes through the same kernels."
    return Plate("temporal-filters", "Temporal filters", caption, figure)


def _filtered_lead(model: Model, encoder: Ecgencode, window: np.ndarray) -> Plate:
    spec, signal = model.spec, model_inputs(window[None], model.spec)[0]
    lead = spec.channels.index("II") if "II" in spec.channels else 0
    with torch.no_grad():
        outputs = encoder.filter_leads(torch.tensor(signal))[0, :, lead].numpy()
    traces = [signal[0, lead], *outputs]
    lengths = np.repeat(encoder.config.kernel_lengths, encoder.config.kernels_per_length)
    figure = new_figure(0.6 + 0.3 * len(traces))
    axes = figure.subplots()
    for row, trace in enumerate(traces):
        seconds = (np.arange(len(trace)) + 0.5) * spec.seconds / len(trace)
        colour = (NEGATIVE, POSITIVE)[(row - 1) // encoder.config.kernels_per_length % 2] if row else SIGNAL
        axes.plot(seconds, 0.6 * trace / (np.abs(trace).max() or 1) - row, color=colour, linewidth=0.7)
    names = [f"Lead {spec.channels[lead]}", *(f"{row + 1} ({length:,} taps)" for row, length in enumerate(lengths))]
    axes.set_yticks(-np.arange(len(traces)), names)
    axes.set(xlabel=_TIME, ylabel="Kernel", xlim=(0, min(_SHOWN_SECONDS, spec.seconds)), ylim=(0.3 - len(traces), 0.7))
    caption = "The start of one lead, and what each temporal kernel makes of it, each scaled to its own peak."
    return Plate("temporal-outputs", "One lead through the temporal filters", caption, figure)


def _heat_under_trace(
    axes: Axes, model: Model, window: np.ndarray, channel: int, heat: np.ndarray, scale: Normalize
) -> AxesImage:
    spec, trace = model.spec, model_inputs(window[None], model.spec)[0][0, channel]
    axes.plot(np.arange(spec.window) / spec.rate_hz, trace, color=SIGNAL, linewidth=0.7)
    axes.set_ylabel(f"{spec.channels[channel]} ({'z-score' if spec.normalisation == 'zscore' else 'mV'})")
    colours = _SIGNED if (scale.vmin or 0) < 0 else _UNSIGNED
    return axes.imshow(heat[None], cmap=colours, norm=scale, aspect="auto", extent=(0, spec.seconds, *axes.get_ylim()))


def _top_hertz(model: Model) -> float:
    """A little past the band that the model is given."""
    spec = model.spec
    return min(spec.rate_hz / 2, 1.5 * spec.band_hz[1] if spec.band_hz else np.inf)
