"""Keeps every released module path working, from one table of old and new names."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each released path, and the modules that hold its names now. A package that only held such paths has none.
MOVED: dict[str, tuple[str, ...]] = {
    "tinyml_smolk.checkpoints": ("tinyml_smolk.models.checkpoints",),
    "tinyml_smolk.predictors": ("tinyml_smolk.models.predictors",),
    "tinyml_smolk.preparation": ("tinyml_smolk.signal.conditioning", "tinyml_smolk.signal.preparation"),
    "tinyml_smolk.decisions": ("tinyml_smolk.tasks",),
    "tinyml_smolk.metrics.classification": ("tinyml_smolk.tasks.class_scores",),
    "tinyml_smolk.evaluation": ("tinyml_smolk.inference.evaluation",),
    "tinyml_smolk.classifier_evaluation": ("tinyml_smolk.inference.evaluation",),
    "tinyml_smolk.predicting": ("tinyml_smolk.inference.predicting",),
    "tinyml_smolk.segmenting": ("tinyml_smolk.inference.segmenting",),
    "tinyml_smolk.classifying": ("tinyml_smolk.inference.classifying",),
    "exporters.quality": ("exporters.running",),
    "device_bench.nano": (),
    "device_bench.nano.flash": ("device_bench.flash",),
    "device_bench.nano.doctor": ("device_bench.doctor",),
}
# Only the exporter can tell whether an ONNX file has a streaming form, so these are given with its way of opening one.
_OPENED_BY_THE_EXPORTER = ("predict_recording", "segment_recording", "evaluate_segmenter")


class _MovedModules(MetaPathFinder, Loader):
    """Makes a module at an old path when it is imported, and fills it from the new ones."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=not MOVED[name]) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        homes = [importlib.import_module(name) for name in MOVED[module.__name__]]
        for home in homes:
            vars(module).update({name: value for name, value in vars(home).items() if not name.startswith("_")})
        vars(module)["__all__"] = [name for home in homes for name in home.__all__]
        for name in vars(module).keys() & _OPENED_BY_THE_EXPORTER:
            vars(module)[name] = getattr(importlib.import_module("exporters.running"), name)


def keep_old_paths() -> None:
    sys.meta_path.append(_MovedModules())
