"""Tells a model file's format from its content, without loading it or importing any framework."""

import re
import zipfile
from dataclasses import dataclass
from pathlib import Path

from tinyml_smolk.bundled import BUNDLED_NAMES
from tinyml_smolk.errors import InputError
from tinyml_smolk.models.c_arrays import as_text, is_tflite, tflite_arrays

SAVED_MODEL_FILE = "saved_model.pb"

_HEAD_BYTES = 4096
_LARGEST_SEARCHED_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Format:
    noun: str  # completes "The file is ..."
    cure: str = ""  # for a format that no command reads
    is_model: bool = True  # False for a container that may as well hold a recording

    def refuse_if_unreadable(self, path: Path) -> None:
        if self.cure:
            raise InputError(f"{path} is {self.noun}.", self.cure)


CHECKPOINT = Format("a checkpoint")
TORCH_WEIGHTS = Format("a file from torch.save")
ONNX = Format("an ONNX file")
TFLITE = Format("a TFLite model")
C_ARRAY = Format("a TFLite model as a C array")
KERAS = Format("a Keras model")
SAVED_MODEL = Format("a TensorFlow SavedModel")
NEEDING_EXPORT = (TFLITE, C_ARRAY, KERAS, SAVED_MODEL)  # only an export reads these; none states its signal

_ASK_FOR_SOURCE = "Give the ONNX, Keras or .tflite file that it was made from."
TORCHSCRIPT = Format(
    "TorchScript, which is a program, and none is run from a file",
    "If you trust it, in Python: smolk.export(torch.jit.load(FILE), OUT, rate_hz=..., window=..., calibrate=...). "
    "Or write ONNX with torch.onnx.export(torch.jit.load(FILE), (example,), 'model.onnx', dynamo=False).",
)
TORCH_PROGRAM = Format(
    "a .pt2 program from torch.export, and loading one can run code",
    "If you trust it, write ONNX with torch.onnx.export(torch.export.load(FILE), f='model.onnx'), and export that.",
)
PICKLE = Format(
    "a Python pickle, as joblib and scikit-learn write, and loading one can run code",
    "If you trust it, load it in Python, and save the network in it as ONNX or .keras. "
    "Trees and support vector machines cannot be exported.",
)
TENSORFLOW_JS = Format(
    "a TensorFlow.js model",
    "Give the Keras file or SavedModel that it was made from; tensorflowjs_converter turns a layers model back.",
)
FROZEN_GRAPH = Format(
    "a frozen TensorFlow graph, which does not say what its inputs and outputs are",
    "Write a .tflite with tf.compat.v1.lite.TFLiteConverter.from_frozen_graph(FILE, [INPUT], [OUTPUT]).convert().",
)
_WHOLE_MODEL = "Build the model in Python, call its load_weights(), and then model.save('model.keras')."
TENSORFLOW_WEIGHTS = Format("a TensorFlow checkpoint, which holds weights but not the model's layers", _WHOLE_MODEL)
KERAS_WEIGHTS = Format("a Keras file that holds weights but not the model's layers", _WHOLE_MODEL)
KERAS_LAYERS = Format("a Keras model's layers as JSON, without their weights", _WHOLE_MODEL)
ORT = Format("in ONNX Runtime's own .ort format", _ASK_FOR_SOURCE)
EXECUTORCH = Format("an ExecuTorch program", "Export the PyTorch module itself, or its ONNX form.")
CORE_ML = Format("a Core ML model", _ASK_FOR_SOURCE)
NUMPY = Format(
    "NumPy data, not a model", "Give the model's file; windows go after --calibrate or --data.", is_model=False
)
ARCHIVE = Format("a compressed archive", "Unpack it, and give the model inside.", is_model=False)
HDF5 = Format("an HDF5 file that holds no Keras model", "Give what model.save() wrote.", is_model=False)
LFS_POINTER = Format(
    "a Git LFS pointer, not the file that it stands for", "Fetch that with `git lfs pull`.", is_model=False
)
WEB_PAGE = Format("a web page, not a model", "Download the raw file that the page shows.", is_model=False)

_BY_START = {
    rb"....TFL3": TFLITE,
    rb"....ORTM": ORT,
    rb"....ET\d\d": EXECUTORCH,
    rb".{4}\0{4}\{": CHECKPOINT,  # safetensors: the length of a JSON header, then the header
    rb"\x80\x02\x8a\x0a": TORCH_WEIGHTS,  # a pickled magic number, from PyTorch before 1.6
    rb"\x80[\x02-\x05]|ccopy_reg\n|\x78[\x01\x5e\x9c\xda]": PICKLE,  # the last is joblib's zlib compression
    rb"\x93NUMPY": NUMPY,
    rb"\x1f\x8b|BZh|\xfd7zXZ|7z\xbc\xaf|Rar!|.{257}ustar": ARCHIVE,
    rb"version https://git-lfs": LFS_POINTER,
    rb"(?i)\s*<!doctype html": WEB_PAGE,
    rb'\s*\{.*"(modelTopology|weightsManifest)"': TENSORFLOW_JS,
    rb'\s*\{.*"class_name"': KERAS_LAYERS,
    # The rest are protocol buffers, which have no mark of their own, and are known by their first fields.
    rb"\x08\x01\x12[\x80-\xff]{1,4}[\x01-\x7f]\x0a": SAVED_MODEL,
    rb"\x08[\x01-\x09]\x12[\x80-\xff]?[\x01-\x7f]\x0a[\x80-\xff]?[\x01-\x7f]\x0a": CORE_ML,
    rb"\x08[\x01-\x1f][\x12\x1a\x22\x28\x32\x3a\x42]": ONNX,
    rb"\x0a[\x80-\xff]{0,4}[\x01-\x7f]\x0a[\x01-\x7f][\w./-]+\x12.(Placeholder|Const|NoOp)": FROZEN_GRAPH,
}
_BY_ARCHIVE_ENTRY = {
    r"config\.json|model\.weights\.h5": KERAS,
    r"[^/]+/constants\.pkl": TORCHSCRIPT,
    r"([^/]+/)?(archive_format|serialized_exported_program\.json)": TORCH_PROGRAM,
    r"[^/]+/data(\.pkl|/0)": TORCH_WEIGHTS,
    r"[^/]+\.npy": NUMPY,
}
# An ending decides only where the content shows nothing, so that a damaged file is reported by the right reader.
_BY_ENDING = {
    ".onnx": ONNX,
    ".tflite": TFLITE,
    **dict.fromkeys((".keras", ".h5", ".hdf5"), KERAS),
    **dict.fromkeys((".h", ".hpp", ".c", ".cc", ".cpp", ".ino", ".inc"), C_ARRAY),
    **dict.fromkeys((".index", ".meta", ".data-00000-of-00001"), TENSORFLOW_WEIGHTS),
}


def model_format(model: str | Path) -> Format | None:
    """Returns the format of a bundled name, a file or a SavedModel folder, or None if it is no known kind of model."""
    if model in BUNDLED_NAMES:
        return CHECKPOINT
    path = Path(model)
    try:
        if path.is_dir():
            return _of_folder(path)
        found = _of_file(path) if path.is_file() else None
    except (OSError, RuntimeError):  # the second is HDF5's
        found = None  # whoever opens it says why that fails
    return found or _BY_ENDING.get(path.suffix.lower())


def _of_folder(folder: Path) -> Format | None:
    if (folder / SAVED_MODEL_FILE).is_file():
        return SAVED_MODEL
    if (folder / "model.json").is_file() and _of_file(folder / "model.json") is TENSORFLOW_JS:
        return TENSORFLOW_JS
    return TENSORFLOW_WEIGHTS if any(folder.glob("*.data-00000-of-*")) else None


def _of_file(path: Path) -> Format | None:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(b"PK\x03\x04") and not is_tflite(head):
        return _of_archive(path)
    if head.startswith(b"\x89HDF"):
        return _of_hdf5(path)
    for start, found in _BY_START.items():
        if re.match(start, head, re.DOTALL):
            return found
    is_text = "\0" not in as_text(head)
    if is_text and path.stat().st_size <= _LARGEST_SEARCHED_BYTES and _may_hold_array(content := path.read_bytes()):
        return C_ARRAY if tflite_arrays(content) else None
    return None


def _may_hold_array(content: bytes) -> bool:
    """A quick test that spares a long CSV recording from being parsed as C."""
    return any(mark in content for mark in (b"[", b"{", b"0x", b"0X", b"0\0x", b"0\0X"))


def _of_hdf5(path: Path) -> Format:
    import h5py

    with h5py.File(path) as store:
        names = {*store.attrs, *store}  # names alone: no link is followed
    if "model_config" in names:
        return KERAS
    return KERAS_WEIGHTS if names & {"layer_names", "model_weights", "layers", "vars"} else HDF5


def _of_archive(path: Path) -> Format | None:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return None
    for entry, found in _BY_ARCHIVE_ENTRY.items():
        if any(re.fullmatch(entry, name) for name in names):
            return found
    return ARCHIVE
