"""Train the bundled PPG segmenters.

python scripts/train_ppg_models.py FOLDER [--out FOLDER] [--model NAME]

The folder holds troika_train.npz, mimic_af.npz, welltory.npz and physiokit.npz: collections of raw recordings, as
docs/reference/training.md describes them.
"""

import argparse
from pathlib import Path

import torch

from tinyml_smolk.bundled import bundled_path
from tinyml_smolk.models.checkpoints import state_synthetic_calibration
from tinyml_smolk.training.segmentation import train_live_segmenter, train_segmenter

MODELS = ("ppg-live", "ppg-small", "ppg-medium", "ppg-large")
# Every third patient of each rhythm is kept for testing.
LEFT_OUT = [f"af_{number:03}" for number in range(3, 16, 3)] + [f"non_af_{number:03}" for number in range(3, 13, 3)]
# So is one of PhysioKit's four people. Only ppg-live learns from that set.
LEFT_OUT_OF_PHYSIOKIT = [f"physiokit_p12_{state}_{site}" for state in ("rest", "task") for site in ("finger", "ear")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of collections")
    parser.add_argument("--out", type=Path, help="a folder; the package's own by default")
    parser.add_argument("--model", choices=MODELS, action="append", help="all four by default")
    arguments = parser.parse_args()

    torch.set_num_threads(1)  # the order of a sum, and so the weights, would depend on the number of threads
    labelled = arguments.data / "troika_train.npz"
    pulses = [arguments.data / "mimic_af.npz", arguments.data / "welltory.npz"]
    for name in arguments.model or MODELS:
        out = arguments.out / bundled_path(name).name if arguments.out else bundled_path(name)
        if name == "ppg-live":
            all_pulses = [*pulses, arguments.data / "physiokit.npz"]
            result = train_live_segmenter(labelled, out, pulses=all_pulses, leave_out=LEFT_OUT + LEFT_OUT_OF_PHYSIOKIT)
        else:
            result = train_segmenter(labelled, out, size=name.removeprefix("ppg-"), pulses=pulses, leave_out=LEFT_OUT)
        state_synthetic_calibration(out)
        print(f"{result['out']}: {result['training_scores']}")


if __name__ == "__main__":
    main()
