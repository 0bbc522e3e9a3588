"""Every kernel of a SMoLK network, drawn and ranked."""

import math

import numpy as np
from matplotlib.lines import Line2D

from tinyml_smolk.figures import NEGATIVE, POSITIVE, SIGNAL, Plate, new_figure
from tinyml_smolk.models.kernel_bank import KERNEL_LENGTHS, KernelBank
from tinyml_smolk.models.segmenter import SmolkSegmenter

__all__ = ["kernel_importance"]

GROUP_NAMES = dict(zip(KERNEL_LENGTHS, ("long", "moderate", "short"), strict=True))
_MOST_COLUMNS = 8
_ROW_INCHES = 0.5


def kernel_importance(network: SmolkSegmenter) -> np.ndarray:
    """(|k|^2 + bias) * weight: what each kernel adds to the logit where the signal is the kernel itself."""
    energies = np.array([float(taps @ taps) for taps in network.bank.kernels()])
    return (energies + network.bank.biases().numpy()) * network.weights.detach().numpy()


def members_by_length(bank: KernelBank) -> dict[int, np.ndarray]:
    """The kernel numbers of each group that has any."""
    lengths = np.array([len(taps) for taps in bank.kernels()])
    return {length: np.flatnonzero(lengths == length) for length in KERNEL_LENGTHS if length in lengths}


def gallery(bank: KernelBank, rate_hz: float, weights: np.ndarray, meanings: tuple[str, str]) -> list[Plate]:
    """One plate for each length. `meanings` says what a positive and a negative weight speak for."""
    kernels = [taps.numpy() for taps in bank.kernels()]
    strengths = weights * np.array([np.linalg.norm(taps) for taps in kernels])
    plates = []
    for length, members in members_by_length(bank).items():
        columns = min(_MOST_COLUMNS, max(4, math.ceil(len(members) / 4)))
        rows = math.ceil(len(members) / columns)
        figure = new_figure(0.9 + _ROW_INCHES * max(rows, 1.6))
        # One set of axes with shifted traces: hundreds of subplots would take a minute to lay out.
        axes, pitch = figure.subplots(), 1.25 * length / rate_hz
        for place, index in enumerate(members[np.argsort(-strengths[members], kind="stable")]):
            left, level = place % columns * pitch, -(place // columns)
            shape = 0.36 * kernels[index] / (np.abs(kernels[index]).max() or 1)
            colour, sign = (POSITIVE, "+") if weights[index] >= 0 else (NEGATIVE, "\N{MINUS SIGN}")
            axes.plot(left + np.arange(length) / rate_hz, level + shape, color=colour, linewidth=0.8)
            axes.text(left, level + 0.36, f"#{index} {sign}", fontsize=7, va="bottom")
        ticks = [(column * pitch + end, f"{end:g}") for column in range(columns) for end in (0, length / rate_hz)]
        axes.set_xticks(*zip(*ticks, strict=True))
        axes.set(xlim=(-0.05 * pitch, columns * pitch), ylim=(0.5 - rows, 0.62), yticks=[])
        axes.set(xlabel="Time within the kernel (s)", ylabel="Taps (scaled)")
        keys = [Line2D([], [], color=colour) for colour in (POSITIVE, NEGATIVE)]
        labels = [f"+ speaks for {meanings[0]}", f"\N{MINUS SIGN} speaks for {meanings[1]}"]
        figure.legend(keys, labels, loc="outside upper center", ncols=2)
        name = GROUP_NAMES[length]
        caption = (
            f"All {len(members)} kernels of {length} taps ({length / rate_hz:g} s), each scaled to its own peak, "
            "with its number and the sign of its weight. They run from the most positive to the most negative "
            "weight times norm."
        )
        plates.append(Plate(f"kernels-{name}", f"{name.capitalize()} kernels", caption, figure))
    return plates


def importance_plate(network: SmolkSegmenter) -> Plate:
    importance, groups = kernel_importance(network), members_by_length(network.bank)
    figure = new_figure(2.8)
    ranked, spread = figure.subplots(1, 2, sharey=True, width_ratios=(2.4, 1))
    ranked.bar(range(len(importance)), importance, color=np.where(importance >= 0, POSITIVE, NEGATIVE))
    ranked.set(xlabel="Kernel number", ylabel="Importance (logit)")
    ranked.locator_params(axis="x", integer=True)
    for members in list(groups.values())[1:]:
        ranked.axvline(members[0] - 0.5, color="grey", linewidth=0.6, linestyle=":")
    names = [GROUP_NAMES[length] for length in groups]
    above = ranked.secondary_xaxis("top")
    above.set_ticks([members.mean() for members in groups.values()], names)
    above.tick_params(length=0)
    above.spines["top"].set_visible(False)
    spread.boxplot(
        [importance[members] for members in groups.values()],
        tick_labels=names,
        widths=0.55,
        medianprops={"color": SIGNAL},
        flierprops={"markersize": 3},
    )
    spread.set(xlabel="Kernel length")
    for axes in (ranked, spread):
        axes.axhline(0, color="grey", linewidth=0.6)
    caption = (
        "Importance is (\N{DOUBLE VERTICAL LINE}k\N{DOUBLE VERTICAL LINE}\N{SUPERSCRIPT TWO} + bias) "
        "\N{MULTIPLICATION SIGN} weight: what a kernel adds to the logit where the signal matches it exactly. "
        "Above zero speaks for artifact. The boxes give each length's median and quartiles."
    )
    return Plate("kernel-importance", "Kernel importance", caption, figure)
