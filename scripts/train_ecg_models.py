"""Train a bundled ECG model again, then score it as its model card does.

python scripts/train_ecg_models.py af-smolk --cinc CINC --chapman CHAPMAN --out af-smolk.safetensors
python scripts/train_ecg_models.py af-ecgencode --chapman CHAPMAN --ptbxl PTBXL --out af-ecgencode.safetensors
"""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from smolk_cli.tables.classes import classification_rows
from tinyml_smolk.errors import SmolkError
from tinyml_smolk.inference.evaluation import evaluate_classifier
from tinyml_smolk.models.checkpoints import state_synthetic_calibration
from tinyml_smolk.training.classification import train_classifier

# The architecture, the set that it learns from, and another set that it never sees.
MODELS = {"af-smolk": ("smolk-classifier", "cinc", "chapman"), "af-ecgencode": ("ecgencode-1", "chapman", "ptbxl")}


def report(result: Mapping[str, Any]) -> None:
    print(f"\n{result['model']} on {result['data']}")
    for label, text in classification_rows(result):
        print(f"  {label:24}{text}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", choices=MODELS)
    parser.add_argument("--out", type=Path, required=True, help="the checkpoint to write")
    for option, name in (("cinc", "CinC 2017"), ("chapman", "Chapman"), ("ptbxl", "PTB-XL")):
        parser.add_argument(f"--{option}", type=Path, help=f"a {name} folder")
    arguments = parser.parse_args()
    architecture, home, foreign = MODELS[arguments.model]
    folders = vars(arguments)
    if folders[home] is None:
        parser.error(f"{arguments.model} needs --{home}")
    try:
        report(train_classifier(architecture, folders[home], arguments.out))
        state_synthetic_calibration(arguments.out)
        report(evaluate_classifier(arguments.out, folders[home], split="test"))
        if folders[foreign]:
            report(evaluate_classifier(arguments.out, folders[foreign]))
    except SmolkError as error:
        parser.exit(error.exit_code, f"error: {error}\n")


if __name__ == "__main__":
    main()
