"""The demo's live run: a synthetic finger arrives on the virtual board's sensor, rests, is jolted and leaves."""

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from device_bench.boards.virtual.sensors import AMBIENT_COUNTS, SCENE_HZ
from device_bench.results import StreamResult
from device_bench.stream import stream
from exporters.bundle import Bundle
from tinyml_smolk.datasets.synthetic import ppg
from tinyml_smolk.figures import NEGATIVE, POSITIVE, SIGNAL, STYLE, Plate, new_figure
from tinyml_smolk.recordings import Recording
from tinyml_smolk.signal import sliding
from tinyml_smolk.signal.conditioning import resample

ARRIVES_S, JOLTED_S, LEAVES_S, END_S = 3, 28, 55, 60
BPM = 72
FINGER_COUNTS = 140_000
PULSE_COUNTS = 150  # its standard deviation
JOLT_SIZE = 300  # times that
FILE_NAME = "live.csv"
PREDICTION_LOOKS = {
    sliding.CLEAN: ("clean", NEGATIVE),
    sliding.ARTIFACT: ("artifact", POSITIVE),
    sliding.NO_SIGNAL: ("no signal", "#999999"),
}


def finger_recording() -> Recording:
    """A MAX30102's infrared counts."""
    rng, seconds = np.random.default_rng(0), np.arange(END_S * SCENE_HZ) / SCENE_HZ
    pulse = ppg.pulse_train(rng, round(END_S * ppg.RATE_HZ), bpm=BPM)
    pulse = resample(pulse, ppg.RATE_HZ, SCENE_HZ)
    pulse *= -np.sign(np.mean(np.diff(pulse) ** 3))  # this sensor's counts fall quickly and recover slowly
    phase = np.clip(seconds - JOLTED_S, 0, 1)
    jolt = JOLT_SIZE * np.sin(np.pi * phase) ** 2 * np.sin(2 * np.pi * (2.5 * phase))
    contact = (1 - np.exp(-np.maximum(seconds - ARRIVES_S, 0) / 0.12)) * np.clip((LEAVES_S - seconds) / 0.2 + 1, 0, 1)
    counts = AMBIENT_COUNTS + contact * (FINGER_COUNTS + PULSE_COUNTS * (pulse + jolt)) + rng.normal(0, 5, len(seconds))
    return Recording("a synthetic finger", np.rint(counts)[None], SCENE_HZ, ("IR",))


def live_run(bundle: Bundle) -> tuple[StreamResult, Plate]:
    """stream's result and a figure of it. The stream file is left in the bundle."""
    out = bundle.path / FILE_NAME
    # An earlier demo's file can be made again. Any other is set aside by `stream`.
    if out.is_file() and out.read_bytes().partition(b"\n")[0].endswith(b"source=synthetic"):
        out.unlink()
    result = stream(bundle, replay=finger_recording(), out=out, synthetic=True)
    with matplotlib.rc_context(STYLE):
        return result, _plate(result, np.genfromtxt(str(result["out"]), delimiter=",", names=True, skip_header=1))


def _plate(result: StreamResult, rows: np.ndarray) -> Plate:
    figure = new_figure(4.6)
    raw, prepared, predictions, rate = figure.subplots(4, sharex=True, height_ratios=(1.2, 1.3, 0.25, 1))
    raw.plot(rows["time_s"], rows["raw"] / 1000, color=SIGNAL, linewidth=0.7)
    raw.set(ylabel="sensor,\n1,000 counts", xlim=(0, END_S))
    events = {ARRIVES_S: "a finger arrives", (ARRIVES_S + JOLTED_S) / 2: "rests", JOLTED_S: "is jolted"}
    for time, text in (events | {LEAVES_S: "leaves"}).items():
        raw.text(time, 1.03, text, transform=raw.get_xaxis_transform(), ha="left" if time == ARRIVES_S else "center")
    prepared.plot(rows["time_s"], rows["prepared"], color=SIGNAL, linewidth=0.6)
    prepared.set_ylabel("prepared\nsignal")
    _draw_predictions(predictions, rows)
    times, bpm = np.reshape(result["heart_rate"], (-1, 2)).T
    rate.axhline(BPM, color="#999999", linewidth=0.6, linestyle=":")
    rate.plot(times, bpm, ".", color=NEGATIVE)
    rate.set(ylabel="heart rate,\nbpm", xlabel="seconds", ylim=(bpm.min(initial=BPM) - 10, bpm.max(initial=BPM) + 10))
    figure.legend(
        handles=[Patch(color=colour, label=name) for name, colour in PREDICTION_LOOKS.values()],
        loc="outside lower right",
        ncols=len(PREDICTION_LOOKS),
    )
    figure.align_ylabels()
    return Plate("live", "A live run, on a synthetic finger", _caption(result), figure)


def _draw_predictions(axes: Axes, rows: np.ndarray) -> None:
    for label, (_, colour) in PREDICTION_LOOKS.items():
        spans = [(start, stop - start) for start, stop in sliding.runs(rows["mask"] == label) / SCENE_HZ]
        axes.broken_barh(spans, (0, 1), color=colour, linewidth=0)
    axes.set_yticks([0.5], ["label"])
    axes.set_ylim(0, 1)


def _caption(result: StreamResult) -> str:
    firsts = {"prediction": result["first_verdict_s"], "heart rate": result["first_heart_rate_s"]}
    waits = " and ".join(f"the first {name} after {wait:.1f} s" for name, wait in firsts.items() if wait is not None)
    return (
        f"Synthetic counts, made at about {BPM} bpm (dotted), go through the virtual board's sensor and firmware. The "
        f"jolt is {JOLT_SIZE} times the pulse. The board gave "
        f"{waits or 'no prediction'}, at an estimated {result['cycles_per_second']:,} cycles a second. "
        "A blank in the predictions is a stretch that it did not label, as while the signal settles."
    )
