"""Train the bundled model ppg-motion.

python scripts/train_motion_model.py FOLDER [--out FILE]

The folder holds bami_train.npz, troika_train.npz and wrist_exercise.npz: collections of raw recordings with their
acceleration and true heart rate, as docs/reference/training.md describes them.
"""

import argparse
from pathlib import Path

import torch

from tinyml_smolk.bundled import bundled_path
from tinyml_smolk.models.checkpoints import state_synthetic_calibration
from tinyml_smolk.training.motion import train_motion

# Two of wrist_exercise's five subjects are kept for testing.
LEFT_OUT = ("s5_low_resistance_bike", "s5_run", "s8_run", "s8_walk")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of collections")
    parser.add_argument("--out", type=Path, default=bundled_path("ppg-motion"), help="the package's own by default")
    arguments = parser.parse_args()

    torch.set_num_threads(1)  # the order of a sum, and so the weights, would depend on the number of threads
    first, *others = (arguments.data / f"{name}.npz" for name in ("bami_train", "troika_train", "wrist_exercise"))
    result = train_motion(first, arguments.out, also=others, leave_out=LEFT_OUT)
    state_synthetic_calibration(arguments.out)
    print(f"{result['out']}: {result['training_scores']}")


if __name__ == "__main__":
    main()
