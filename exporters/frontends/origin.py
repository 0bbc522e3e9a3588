"""Records where a translated model came from, so that a check can run the user's own model beside it."""

from dataclasses import dataclass
from typing import Any, Literal

Framework = Literal["onnx", "tflite", "keras", "saved_model", "pytorch"]


@dataclass(frozen=True)
class Origin:
    inputs: tuple[str, ...]  # the original's that are kept; model.onnx has a tensor of each name
    outputs: tuple[str, ...]  # the original's that are kept, in the order in which model.onnx joins them
    framework: Framework = "pytorch"
    content: bytes | None = None  # the user's file; a PyTorch module has none

    def record(self) -> dict[str, Any]:
        """Returns all but the content, as a manifest holds it."""
        return {"framework": self.framework, "inputs": list(self.inputs), "outputs": list(self.outputs)}
