"""The trained models that ship with the package, each beside its model card."""

from pathlib import Path

BUNDLED_NAMES = ("ppg-live", "ppg-motion", "ppg-small", "ppg-medium", "ppg-large", "af-smolk", "af-ecgencode")


def bundled_path(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.safetensors")
