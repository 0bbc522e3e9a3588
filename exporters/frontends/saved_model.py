"""Opens a TensorFlow SavedModel, and converts it to a float .tflite for that format's reader."""

import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from exporters.frontends.limits import one_window, require_within
from exporters.quiet import quietly
from tinyml_smolk.errors import InputError, first_line
from tinyml_smolk.models.formats import SAVED_MODEL_FILE
from tinyml_smolk.models.onnx_model import MAX_MODEL_BYTES

# A TensorFlow graph can write files and call Python. Of the operations with effects, only these stay within the model.
_HARMLESS_EFFECTS = re.compile(
    r"(Assign\w*|Read)VariableOp|Variable(V2|Shape)?|Var(Handle|IsInitialized)Op|DisableCopyOnRead|Resource\w+|"
    r"RestoreV2|StatefulPartitionedCall|While|If|Case|Assert|Random[A-Z]\w+(?<!Dataset)|Rng\w+|TruncatedNormal|"
    r"TensorArray\w+|CudnnRNN\w*|CheckNumerics"
)
_UNMARKED_EFFECTS = re.compile(r"\w*(File|PyFunc|Dataset)\w*|Debug\w+|ImmutableConst")


def folder_of(path: Path) -> Path:
    folder = path if path.is_dir() else path.parent
    if not path.is_dir() and path.name != SAVED_MODEL_FILE:
        raise InputError(
            f"{path} is the graph of a TensorFlow SavedModel.",
            f"Name it {SAVED_MODEL_FILE}, in a folder with its variables/, and give that folder.",
        )
    return folder


def as_archive(path: Path) -> bytes:
    """Packs the graph and its variables. The same model always gives the same bytes."""
    folder = folder_of(path)
    files = [folder / SAVED_MODEL_FILE, *sorted(folder.glob("variables/variables.*"))]
    require_within(sum(file.stat().st_size for file in files), MAX_MODEL_BYTES, "bytes")
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for file in files:
            archive.writestr(zipfile.ZipInfo(file.relative_to(folder).as_posix()), file.read_bytes())
    return content.getvalue()


def load_signature(folder: Path) -> tuple[Any, Any]:
    """Returns the loaded model, which owns the variables, and the function that serves it."""
    with quietly():
        import tensorflow as tf

        try:
            _refuse_effects(folder)
            model = tf.saved_model.load(str(folder))
        except InputError:
            raise
        except Exception as error:  # protobuf and TensorFlow each have their own
            raise InputError(
                f"TensorFlow cannot load the SavedModel {folder} ({first_line(error)}).",
                "Copy the whole folder again, with its variables/.",
            ) from error
    names = list(model.signatures)
    if "serving_default" not in names and len(names) != 1:
        raise InputError(
            f"The SavedModel {folder} has no default signature, so it does not say which function to run.",
            "Save it with Keras's model.export(), or give tf.saved_model.save() one function as signatures=.",
        )
    return model, model.signatures["serving_default" if "serving_default" in names else names[0]]


def to_tflite(folder: Path, window: int | None) -> bytes:
    """Converts the default signature for one window, with the variables as constants."""
    model, serve = load_signature(folder)
    ports = serve.structured_input_signature[1]
    if any(port.shape.rank is None for port in ports.values()):
        raise InputError("The SavedModel states no shape for its input.", "Save it with an input signature.")
    shapes = {name: one_window(port.shape.as_list(), window) for name, port in ports.items()}
    with quietly():
        import tensorflow as tf
        from tensorflow.python.framework.convert_to_constants import convert_variables_to_constants_v2

        specs = [tf.TensorSpec(shapes[name], ports[name].dtype, name) for name in sorted(ports)]
        try:
            function = tf.function(lambda *inputs: serve(**dict(zip(sorted(ports), inputs, strict=True))))
            frozen = convert_variables_to_constants_v2(function.get_concrete_function(*specs), lower_control_flow=False)
            names = sorted(serve.structured_outputs)
            model.frozen = tf.function(lambda *inputs: dict(zip(names, frozen(*inputs), strict=True)))
            concrete = model.frozen.get_concrete_function(*specs)
            converter = tf.lite.TFLiteConverter.from_concrete_functions([concrete], model)
            # A recurrent layer's loop keeps the open batch that it was saved with, which only TensorFlow's lists take.
            converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS, tf.lite.OpsSet.SELECT_TF_OPS]
            converter._experimental_lower_tensor_list_ops = False
            return converter.convert()
        except Exception as error:  # the converter raises many kinds
            raise InputError(
                f"TensorFlow cannot convert the SavedModel {folder} to TFLite's operators ({first_line(error)}).",
                "Save the model as .keras or ONNX, and export that.",
            ) from error


def _refuse_effects(folder: Path) -> None:
    from tensorflow.core.protobuf.saved_model_pb2 import SavedModel
    from tensorflow.python.framework import op_def_registry

    stored = SavedModel.FromString((folder / SAVED_MODEL_FILE).read_bytes())
    for kind in sorted({node.op for graph in stored.meta_graphs for node in _nodes_that_can_run(graph)}):
        has_effects = getattr(op_def_registry.get(kind), "is_stateful", False)
        if _UNMARKED_EFFECTS.fullmatch(kind) or (has_effects and not _HARMLESS_EFFECTS.fullmatch(kind)):
            raise InputError(
                f"The SavedModel {folder} holds the operation {kind}, which reaches outside the model and is not run.",
                "Save the network alone, without it.",
            )


def _nodes_that_can_run(stored: Any) -> Iterator[Any]:
    """Yields all that loading or calling the model can reach, which leaves out its function for saving itself."""
    nodes = {node.name: node for node in stored.graph_def.node}
    functions = {function.signature.name: function for function in stored.graph_def.library.function}
    pending = [stored.saver_def.restore_op_name, *stored.object_graph_def.concrete_functions]
    pending += [port.name for signature in stored.signature_def.values() for port in signature.outputs.values()]
    pending += [name for collection in stored.collection_def.values() for name in collection.node_list.value]
    seen = set()
    while pending:
        name = pending.pop().lstrip("^").partition(":")[0]
        if name in seen:
            continue
        seen.add(name)
        reached = list(functions[name].node_def) if name in functions else []
        if name in nodes:
            reached.append(nodes[name])
            pending += nodes[name].input
        for node in reached:
            yield node
            pending.append(node.op)
            pending += [called.name for value in node.attr.values() for called in (value.func, *value.list.func)]
