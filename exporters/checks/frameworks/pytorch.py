"""Runs a PyTorch module."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from exporters.checks.frameworks.base import Encoding, Input, Layer, Runner, Tensors
from exporters.frontends.pytorch import CalledWithExamples


class TorchRunner(Runner):
    name = "PyTorch"

    def __init__(self, module: torch.nn.Module) -> None:
        self._module = module
        examples = module.examples if isinstance(module, CalledWithExamples) else {}
        self.inputs = [Input(name, x.shape, Encoding(x.numpy().dtype)) for name, x in examples.items()]

    def _arguments(self, window: Tensors) -> tuple[list[np.ndarray], int]:
        """Calls the module. Without examples, it takes just what its ONNX form takes."""
        return super()._arguments(window) if self.inputs else (list(window.values()), 1)

    def _outputs(self, arguments: list[np.ndarray]) -> Tensors:
        tensors = [torch.tensor(values) for values in arguments]
        with torch.no_grad():
            if isinstance(self._module, CalledWithExamples):
                return {name: values.numpy() for name, values in self._module.outputs_by_name(*tensors).items()}
            return {"output": self._module(*tensors).numpy()}

    def _layers(self, arguments: list[np.ndarray], outputs: Sequence[str]) -> dict[str, Layer]:
        """Records each module's output. Hooks show no wiring, so each is taken to read the one before."""
        layers: dict[str, Layer] = {}

        def record(name: str, _module: Any, _inputs: Any, result: Any) -> None:
            result = result[0] if isinstance(result, tuple) else result
            if isinstance(result, torch.Tensor):
                layers[str(len(layers))] = Layer(name, result.numpy().copy(), [str(len(layers) - 1)])

        hooks = [
            module.register_forward_hook(partial(record, name.removeprefix("module.")))
            for name, module in self._module.named_modules()
            if name not in ("", "module") and not isinstance(module, torch.jit.ScriptModule)
        ]
        try:
            record("its own forward method", None, None, torch.tensor(self._outputs(arguments)[outputs[0]]))
        finally:
            for hook in hooks:
                hook.remove()
        return layers


open_runner = TorchRunner
