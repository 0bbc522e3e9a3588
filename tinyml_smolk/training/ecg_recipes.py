"""How each classifier is trained: our defaults, made for a CPU and a few thousand records, and each paper's recipe."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tinyml_smolk.errors import InputError
from tinyml_smolk.models.classifier import CLASSIFIER_SPEC
from tinyml_smolk.models.ecgencode import MODEL_1_SPEC, MODEL_2_SPEC
from tinyml_smolk.spec import SignalSpec

_WARM_UP_STEPS = 30
# Stretching and mixing keep AF what it is, but could turn a class that rests on an interval or an axis into another.
_CAUTIOUS = {"stretch": 0.03, "lead_mixing": 0.02, "flip": 0.0, "synthetic_share": 0.0}


@dataclass(frozen=True)
class Recipe:
    """The optimiser is always AdamW."""

    spec: SignalSpec
    batch: int
    rate: float
    weight_decay: float
    steps: int = 0
    epochs: int = 0  # used if `steps` is 0
    decays: bool = True  # the rate falls linearly to 0
    gamma: float = 0.0  # the focal loss's exponent; 0 is cross-entropy
    # Our own ways, which `constrained` turns on: the forms in trainees.py, a warm-up, and rare classes drawn more
    # often. Without it, classes are weighted by inverse frequency.
    constrained: bool = False
    keeps_most_sensitive: bool = False  # keep the weights with the best validation sensitivity, not the last
    stretch: float = 0.0  # the most that time is stretched or squeezed, as a natural logarithm
    lead_mixing: float = 0.0  # the deviation of each lead's leak into each other
    flip: float = 0.0  # the share of windows turned upside down
    synthetic_share: float = 0.0

    def step_count(self, windows: int) -> int:
        return self.steps or self.epochs * math.ceil(windows / self.batch)

    def rate_at(self, step: int, steps: int) -> float:
        warmth = min(1.0, (step + 1) / _WARM_UP_STEPS) if self.constrained else 1.0
        return self.rate * warmth * (1 - step / steps if self.decays else 1.0)


# A band above the T wave leaves the QRS complex to set each window's scale, so one bias suits every record.
_QRS_SPEC = dataclasses.replace(CLASSIFIER_SPEC, band_hz=(5.0, 20.0), filter_order=2, needs_heartbeat=True)
_LEADS_SPEC = dataclasses.replace(MODEL_1_SPEC, needs_heartbeat=True)

_RECIPES = {
    "smolk-classifier": {
        "default": Recipe(_QRS_SPEC, 64, 0.03, 0.05, steps=6000, constrained=True, stretch=0.1, flip=0.2),
        "paper": Recipe(CLASSIFIER_SPEC, 1024, 0.1, 0.01, epochs=512),
    },
    # ECGencode's paper gives no batch size, rate, decay or gamma: the last three are Keras's defaults.
    "ecgencode-1": {
        "default": Recipe(
            _LEADS_SPEC, 32, 0.02, 0.05, 2000, constrained=True, stretch=0.2, lead_mixing=0.1, synthetic_share=0.3
        ),
        "paper": Recipe(MODEL_1_SPEC, 64, 1e-3, 4e-3, epochs=2500, decays=False, gamma=2.0, keeps_most_sensitive=True),
    },
    "ecgencode-2": {
        "default": Recipe(MODEL_2_SPEC, 32, 5e-3, 0.05, 3000, gamma=2.0, constrained=True, stretch=0.03),
        "paper": Recipe(MODEL_2_SPEC, 64, 1e-3, 4e-3, epochs=1500, decays=False, gamma=2.0),
    },
}


def choose_recipe(architecture: str, name: str, classes: Sequence[str] | None = None) -> Recipe:
    if architecture not in _RECIPES:
        raise InputError(f"The architecture {architecture!r} is not a classifier.", f"Use {', '.join(_RECIPES)}.")
    if name not in _RECIPES[architecture]:
        raise InputError(f"The recipe {name!r} is unknown.", "Use default or paper.")
    recipe = _RECIPES[architecture][name]
    if classes is None or tuple(classes) == recipe.spec.classes:
        return recipe
    if isinstance(classes, str) or not all(classes) or len(classes) < 1 + recipe.spec.kind.exclusive:
        raise InputError(f"The classes {classes!r} do not make a classifier.", "Name two or more, such as normal,1AVB.")
    limits: dict[str, Any] = {field: min(limit, getattr(recipe, field)) for field, limit in _CAUTIOUS.items()}
    return dataclasses.replace(recipe, spec=dataclasses.replace(recipe.spec, classes=tuple(classes)), **limits)
