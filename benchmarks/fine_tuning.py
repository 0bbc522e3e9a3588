"""Measures what `smolk train --from ppg-live` gains from three minutes of labels, and what it forgets.

python -m benchmarks.fine_tuning FOLDER
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from tinyml_smolk.datasets.labelled_ppg import LabelledRecording, load_recordings
from tinyml_smolk.datasets.synthetic.no_pulse import no_pulse
from tinyml_smolk.datasets.synthetic.ppg import RATE_HZ, add_artifacts, pulse_train
from tinyml_smolk.inference.evaluation import score_recordings
from tinyml_smolk.models.base import Model
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.models.live import LIVE_SPEC
from tinyml_smolk.recordings import Recording
from tinyml_smolk.training.segmentation import train_live_segmenter

START = "ppg-live"
LABELLED_SECONDS = 180
PIECE = round(30 * RATE_HZ)


def synthetic(name: str, samples: np.ndarray, mask: np.ndarray) -> LabelledRecording:
    return LabelledRecording(Recording(name, samples[None], RATE_HZ, ("ppg",)), mask.astype(np.int8))


def odd_sensor(with_artifacts: bool) -> LabelledRecording:
    """Makes a synthetic pulse from a sensor with a fault of its own: it ticks every second or so."""
    rng = np.random.default_rng(0)
    pieces = np.split(pulse_train(rng, round(LABELLED_SECONDS * RATE_HZ), 68), LABELLED_SECONDS // 30)
    pairs = [add_artifacts(rng, piece) if with_artifacts else (piece, np.zeros(PIECE)) for piece in pieces]
    samples, mask = map(np.concatenate, zip(*pairs, strict=True))
    ticks = 3.0 * (rng.random(len(samples)) < 1 / RATE_HZ)
    return synthetic("odd sensor", samples + np.convolve(ticks, np.hanning(9), "same"), mask)


def users(folder: Path) -> dict[str, LabelledRecording]:
    return {
        "synthetic ticking sensor": odd_sensor(with_artifacts=True),
        "the same, clean labels only": odd_sensor(with_artifacts=False),
        "a treadmill run of troika_train": load_recordings(folder / "troika_train.npz", LIVE_SPEC)[0],
    }


def fine_tune(user: LabelledRecording, folder: Path) -> tuple[Model, str]:
    """Gives the tuned model, and its scores on the labels kept apart."""
    rate_hz = user.recording.rate_hz
    rows = np.c_[user.recording.samples[0], user.mask][: round(LABELLED_SECONDS * rate_hz)]
    data, out, started = folder / "user.csv", folder / "tuned.safetensors", time.process_time()
    np.savetxt(data, rows, "%g", ",", header="ppg,artifact", comments="")
    apart = train_live_segmenter(data, out, start=START, rate_hz=rate_hz, column="ppg", labels="artifact")["held_out"]
    assert apart is not None
    before, after = apart["before"], apart["after"]
    return load_model(out), (
        f"kept apart: DICE {before['dice']:.3f} -> {after['dice']:.3f}, specificity {before['specificity']:.3f} -> "
        f"{after['specificity']:.3f}; {time.process_time() - started:.0f} s of CPU"
    )


def retained(model: Model, real: list[LabelledRecording]) -> str:
    """Scores a model on signals that are unlike the user's."""
    rng = np.random.default_rng(1)
    pulses = [synthetic("pulse", *add_artifacts(rng, pulse_train(rng, PIECE))) for _ in range(60)]
    unworn = [synthetic("unworn", no_pulse(rng, PIECE, RATE_HZ, None), np.ones(PIECE)) for _ in range(60)]
    return (
        f"real DICE {score_recordings(model, real)['dice']:.3f}, "
        f"synthetic DICE {score_recordings(model, pulses)['dice']:.3f}, "
        f"no pulse flagged {score_recordings(model, unworn)['sensitivity']:.3f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="The folder that holds troika_train.npz and troika_test.npz.")
    folder = parser.parse_args().folder
    test = load_recordings(folder / "troika_test.npz", LIVE_SPEC)
    print(f"{START}: {retained(load_model(START), test)}")
    with tempfile.TemporaryDirectory() as scratch:
        for name, user in users(folder).items():
            model, gained = fine_tune(user, Path(scratch))
            print(f"{name}: {gained}; {retained(model, test)}", flush=True)


if __name__ == "__main__":
    main()
