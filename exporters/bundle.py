"""The folder that `smolk export` writes and the board commands read."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from exporters.assumptions import Assumption
from tinyml_smolk.errors import InputError, first_line
from tinyml_smolk.files import finish_replacement
from tinyml_smolk.spec import SignalSpec, require_known_version

FORMAT = "tinyml-smolk bundle"
FORMAT_VERSION = 3
_USUAL_VERSION = 2  # written unless the bundle holds something that only a later version can
CHECKPOINT_FILE, REWRITTEN_FILE, STEP_FILE = "model.safetensors", "rewritten.tflite", "step.tflite"
TUNED_FILE = "tuned.tflite"
LIBRARY_FOLDER, LIBRARY_ZIP = "library", "library.zip"
ORIGINAL_FILE = "original.tflite"  # an int8 file whose scales were kept, cut to the output that is compared
SOURCE_FILE = "source.model"  # the user's own file, in whatever format

Precision = Literal["int8", "float16", "float32", "int16"]  # `compare` gives its rows in this order
INTEGER_TYPES = ("int8", "int16")
Engine = Literal["tflm", "native"]
Kernels = Literal["tuned", "stock"]


@dataclass(frozen=True)
class Port:
    """An input or the output of model.tflite, with the ONNX model's shape and axis order."""

    name: str
    shape: tuple[int, ...]
    dtype: str  # int8, int16 or float32
    scale: float = 1.0
    zero_point: int = 0

    def encode(self, values: np.ndarray) -> np.ndarray:
        values = np.asarray(values, np.float32).reshape(self.shape)
        if self.dtype not in INTEGER_TYPES:
            return values
        limits = np.iinfo(self.dtype)
        levels = np.rint(values / np.float32(self.scale)) + self.zero_point
        return levels.clip(limits.min, limits.max).astype(self.dtype)

    @property
    def span(self) -> tuple[float, float] | None:
        """The real values that an integer port can hold."""
        if self.dtype not in INTEGER_TYPES:
            return None
        limits = np.iinfo(self.dtype)
        return (limits.min - self.zero_point) * self.scale, (limits.max - self.zero_point) * self.scale

    def decode(self, values: np.ndarray) -> np.ndarray:
        return (values.astype(np.float32) - self.zero_point) * np.float32(self.scale)


@dataclass(frozen=True)
class Footprint:
    """What one engine needs on the Nano, known before any firmware is built."""

    arena_bytes: int  # inputs, output, activations and scratch
    ram_bytes: int  # the arena, and the firmware's own buffers and stack
    flash_bytes: int  # constants, and an allowance for code
    fits: bool
    layers: tuple[str, ...]  # one name for each step that the engine times, in order


@dataclass(frozen=True)
class Streaming:
    """The form that both engines run when a model's outputs depend on nearby samples only. Times are in samples."""

    step: int  # what goes in, and comes out, at a time
    lag: int  # how far the outputs are behind the inputs, before any smoothing
    reach: tuple[int, int]  # how far back and ahead an output can look
    period: int  # all strides together; a step is a multiple of it
    history_bytes: int
    macs: int  # multiply-adds in one step
    operators: tuple[str, ...]  # the builtin operators in step.tflite
    window_arena_bytes: int  # what TFLite Micro needs for model.tflite, which the firmware then does not run


@dataclass(frozen=True)
class Library:
    """What library/ and the sketch were made for."""

    name: str  # every symbol's prefix
    sensor: str  # the one that the sketch reads unless it is told otherwise
    sensor_hz: float  # the rate at which samples come in
    state_bytes: int = 0  # about, on the native engine; known once the model is fitted
    # From version 3 on: the sensor's column for each channel, where the sketch reads several channels or motion.
    columns: tuple[str, ...] = ()
    stack_bytes: int = 0  # at most, for its calls on the native engine; 0 in a released bundle


@dataclass(frozen=True)
class Manifest:
    name: str
    model_hash: str  # 16 hex digits, which the board repeats in its handshake
    precision: Precision
    spec: SignalSpec
    inputs: tuple[Port, ...]
    output: Port
    operators: tuple[str, ...]
    macs: int  # multiply-adds for one window, after the passes
    model_bytes: int
    engines: dict[str, Footprint]
    checksums: dict[str, str]  # SHA-256 by file name
    details: dict[str, Any]  # what the export chose and measured
    streaming: Streaming | None = None  # from version 2 on
    # The tflm engine on the library's own kernels. Version 1 has no others, so there this is engines["tflm"].
    stock: Footprint | None = None
    library: Library | None = None  # from version 2 on

    @property
    def assumptions(self) -> list[Assumption]:
        """What the export took to be true of the model. Earlier releases stored none."""
        return self.details.get("assumptions", [])

    def footprint(self, engine: str, kernels: str = "tuned") -> Footprint:
        return self.stock if self.stock and (engine, kernels) == ("tflm", "stock") else self.engines[engine]

    @property
    def format_version(self) -> int:
        """The oldest version that can hold this bundle."""
        has_int16 = self.precision == "int16" or bool(self.details.get("int16_layers"))
        return FORMAT_VERSION if has_int16 or (self.library and self.library.columns) else _USUAL_VERSION

    def to_json(self) -> str:
        fields = {**dataclasses.asdict(self), "spec": self.spec.to_dict()}
        if self.library and not self.library.columns:
            del fields["library"]["columns"]  # a release that reads version 2 does not know the key
        return json.dumps({"format": FORMAT, "format_version": self.format_version, **fields}, indent=1) + "\n"


@dataclass(frozen=True)
class Bundle:
    path: Path
    manifest: Manifest

    @property
    def onnx_path(self) -> Path:
        return self.path / "model.onnx"

    @property
    def tflite_path(self) -> Path:
        return self.path / "model.tflite"

    @property
    def sketch_path(self) -> Path:
        return self.path / "sketch"

    @property
    def library_path(self) -> Path:
        return self.path / LIBRARY_FOLDER


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def is_bundle(path: Path) -> bool:
    try:
        return json.loads((path / "manifest.json").read_bytes())["format"] == FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        return False


def load_bundle(path: str | Path | Bundle) -> Bundle:
    """Open a bundle and verify its model files."""
    if isinstance(path, Bundle):
        return path
    path = Path(path)
    finish_replacement(path)
    if not (path / "manifest.json").is_file():
        raise InputError(f"{path} is not a bundle: it has no manifest.json.", "Make one with `smolk export`.")
    try:
        manifest = _parse_manifest(json.loads((path / "manifest.json").read_bytes()), path)
        for name, expected in manifest.checksums.items():
            if checksum((path / name).read_bytes()) != expected:
                raise ValueError(f"{name} has changed since it was exported")
        if not (path / "sketch").is_dir():
            raise ValueError("sketch/ is missing")
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The bundle {path} is damaged ({first_line(error)}).", "Export it again.") from error
    return Bundle(path, manifest)


def _parse_manifest(stored: dict[str, Any], path: Path) -> Manifest:
    if stored.pop("format") != FORMAT:
        raise ValueError("manifest.json belongs to another tool")
    require_known_version(f"The bundle {path}", stored.pop("format_version"), FORMAT_VERSION)
    return Manifest(
        **{
            **stored,
            "spec": SignalSpec.from_dict(stored["spec"]),
            "inputs": tuple(Port(**_frozen(port)) for port in stored["inputs"]),
            "output": Port(**_frozen(stored["output"])),
            "operators": tuple(stored["operators"]),
            "engines": {name: Footprint(**_frozen(needs)) for name, needs in stored["engines"].items()},
            "library": Library(**_frozen(stored["library"])) if stored.get("library") else None,
            "stock": Footprint(**_frozen(stored["stock"])) if stored.get("stock") else None,
            "streaming": Streaming(**_frozen(stored["streaming"])) if stored.get("streaming") else None,
        }
    )


def _frozen(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()}
