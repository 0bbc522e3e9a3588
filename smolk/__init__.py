"""The front door: one function for each `smolk` command. Each loads on first use, so importing this is quick."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from device_bench.bench import bench
    from device_bench.compare import compare
    from device_bench.demo import demo
    from device_bench.doctor import doctor
    from device_bench.flash import flash
    from device_bench.stream import stream
    from device_bench.view import view
    from exporters.bundle import load_bundle
    from exporters.checks.parity import check_parity as parity
    from exporters.export import export_model as export
    from exporters.inspecting import inspect
    from exporters.running import classify_recording as classify
    from exporters.running import evaluate as eval
    from exporters.running import predict_recording as predict
    from exporters.running import score_quality as quality
    from exporters.running import segment_recording as segment
    from tinyml_smolk.errors import SmolkError
    from tinyml_smolk.explain.page import explain
    from tinyml_smolk.models.checkpoints import load_model
    from tinyml_smolk.pruning.prune import prune
    from tinyml_smolk.recordings import read_recording
    from tinyml_smolk.spec import SignalSpec
    from tinyml_smolk.training.architectures import train

__all__ = [
    "SignalSpec",
    "SmolkError",
    "bench",
    "classify",
    "compare",
    "demo",
    "doctor",
    "eval",
    "explain",
    "export",
    "flash",
    "inspect",
    "load_bundle",
    "load_model",
    "parity",
    "predict",
    "prune",
    "quality",
    "read_recording",
    "segment",
    "stream",
    "train",
    "view",
]

_HOMES = {
    "SignalSpec": "tinyml_smolk.spec:SignalSpec",
    "SmolkError": "tinyml_smolk.errors:SmolkError",
    "bench": "device_bench.bench:bench",
    "classify": "exporters.running:classify_recording",
    "compare": "device_bench.compare:compare",
    "demo": "device_bench.demo:demo",
    "doctor": "device_bench.doctor:doctor",
    "eval": "exporters.running:evaluate",
    "explain": "tinyml_smolk.explain.page:explain",
    "export": "exporters.export:export_model",
    "flash": "device_bench.flash:flash",
    "inspect": "exporters.inspecting:inspect",
    "load_bundle": "exporters.bundle:load_bundle",
    "load_model": "tinyml_smolk.models.checkpoints:load_model",
    "parity": "exporters.checks.parity:check_parity",
    "predict": "exporters.running:predict_recording",
    "prune": "tinyml_smolk.pruning.prune:prune",
    "quality": "exporters.running:score_quality",
    "read_recording": "tinyml_smolk.recordings:read_recording",
    "segment": "exporters.running:segment_recording",
    "stream": "device_bench.stream:stream",
    "train": "tinyml_smolk.training.architectures:train",
    "view": "device_bench.view:view",
}

if not TYPE_CHECKING:  # a type checker would take any misspelt name for Any

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module, _, attribute = _HOMES[name].partition(":")
        return getattr(importlib.import_module(module), attribute)


def __dir__() -> list[str]:
    return __all__
