"""Opening ONNX files, and running them in ONNX Runtime: the float reference for every check."""

from functools import cached_property
from pathlib import Path

import numpy as np
import onnx
import onnxruntime

from tinyml_smolk.errors import InputError, first_line
from tinyml_smolk.models.receptive_field import ReceptiveField
from tinyml_smolk.signal.preparation import model_inputs
from tinyml_smolk.spec import ONNX_METADATA_KEY, SignalSpec

MAX_MODEL_BYTES = 256 * 2**20
_PART_TOLERANCE = 1e-5


def require_model_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"There is no file {path}.", "Check the path.")
    _require_small(path, path.stat().st_size)


def read_onnx(path: Path, checked: bool = True) -> onnx.ModelProto:
    """Load a model with any external weights, or say in one line why it cannot be.

    An export has it `checked` later, after repairing what old converters got wrong.
    """
    require_model_file(path)
    try:
        model = onnx.load(path, format="protobuf", load_external_data=False)
        stored_beside = {
            entry.value for t in model.graph.initializer for entry in t.external_data if entry.key == "location"
        }
        _require_small(path, sum((path.parent / name).stat().st_size for name in stored_beside))
        onnx.load_external_data_for_model(model, str(path.parent))
        if checked or not (model.graph.node and model.graph.output and model.opset_import):
            onnx.checker.check_model(model)
    except InputError:
        raise
    except Exception as error:  # protobuf, the checker and the file system each have their own
        raise InputError(
            f"{path} is not a whole ONNX model ({first_line(error)}).",
            "Export or copy it again, with any weights file beside it.",
        ) from error
    return model


def _require_small(path: Path, size: int) -> None:
    if size > MAX_MODEL_BYTES:
        raise InputError(
            f"{path} holds {size // 2**20} MiB, over the limit of {MAX_MODEL_BYTES // 2**20} MiB.",
            "Use a smaller model: the board has under 1 MiB of flash.",
        )


def stored_spec(model: onnx.ModelProto) -> SignalSpec | None:
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    return SignalSpec.from_json(metadata[ONNX_METADATA_KEY]) if ONNX_METADATA_KEY in metadata else None


def open_session(model: onnx.ModelProto) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # these models are too small to gain from more
    options.log_severity_level = 4
    try:
        return onnxruntime.InferenceSession(model.SerializeToString(), options, providers=["CPUExecutionProvider"])
    except Exception as error:  # ONNX Runtime's errors share no base class
        raise InputError(f"ONNX Runtime cannot load the model ({first_line(error)}).", "Export it again.") from error


def run_session(session: onnxruntime.InferenceSession, inputs: list[np.ndarray]) -> np.ndarray:
    feed = {
        port.name: value.reshape([size if isinstance(size, int) else 1 for size in port.shape])
        for port, value in zip(session.get_inputs(), inputs, strict=True)
    }
    return session.run(None, feed)[0]


class OnnxModel:
    """An ONNX file that carries its signal record, as the `model.onnx` of every bundle does."""

    def __init__(self, path: str | Path) -> None:
        model = read_onnx(Path(path))
        spec = stored_spec(model)
        if spec is None:
            raise InputError(
                f"{path} does not say what signal it takes.",
                "Run `smolk export` on it with --rate and --task, then use the bundle's model.onnx.",
            )
        self.spec = spec
        self.path = Path(path)
        self.name = Path(path).stem
        self.receptive_field: ReceptiveField | None = None  # the exporter works it out from the graph
        self._session = open_session(model)

    def predict(self, windows: np.ndarray) -> np.ndarray:
        """Probabilities `(count, outputs)` for conditioned windows `(count, channels, window)`."""
        return np.stack([self.run(model_inputs(window[None], self.spec)).ravel() for window in windows])

    def run(self, inputs: list[np.ndarray]) -> np.ndarray:
        """The output for one window's prepared inputs."""
        return run_session(self._session, inputs)

    @property
    def runs_in_part(self) -> bool:
        """Whether `predict_part` saves work, and nothing in the graph is tied to the window's length."""
        field, window = self.receptive_field, self.spec.window
        if field is None or field.period > 1 or 2 * sum(field) >= window:
            return False
        noise = np.random.default_rng(0).standard_normal((1, len(self.spec.channels), window), np.float32)
        whole = self.run([noise]).ravel()
        try:
            halves = [self.predict_part(noise, *half)[0] for half in ((0, window // 2), (window // 2, window))]
            return np.allclose(np.concatenate(halves), whole, atol=_PART_TOLERANCE)
        except Exception:  # ONNX Runtime's errors share no base class
            return False

    def predict_part(self, prepared: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Gives the outputs for samples `start` to `stop` of normalised windows, from the samples that they need."""
        field, session = self.receptive_field, self._session_for_any_length
        assert field is not None
        # A layer without padding needs a whole receptive field, however few outputs are wanted.
        low = max(0, min(start - field.back, self.spec.window - sum(field)))
        needed = prepared[:, None, :, low : max(stop + field.ahead, sum(field))]
        outputs = [session.run(None, {session.get_inputs()[0].name: part})[0] for part in needed]
        return np.reshape(outputs, (len(needed), needed.shape[-1]))[:, start - low : stop - low]

    @cached_property
    def _session_for_any_length(self) -> onnxruntime.InferenceSession:
        model = read_onnx(self.path)
        model.graph.input[0].type.tensor_type.shape.dim[-1].dim_param = "time"
        model.graph.output[0].type.tensor_type.ClearField("shape")
        model.graph.ClearField("value_info")
        return open_session(model)
