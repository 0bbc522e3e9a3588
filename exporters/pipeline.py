"""Every stage and pass of an export, in order. A frontend has read the source; export.py writes the result."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np

from exporters.backends.fitting import Engines, fit_engines, whole_window_footprints
from exporters.backends.manifest import describe
from exporters.backends.tflite.interpreter import INTERPRETER
from exporters.backends.tflite.writer import write_graph
from exporters.bundle import (
    INTEGER_TYPES,
    ORIGINAL_FILE,
    REWRITTEN_FILE,
    SOURCE_FILE,
    STEP_FILE,
    TUNED_FILE,
    Library,
    Manifest,
    Precision,
)
from exporters.checks import conversion, fallback
from exporters.checks.input_range import calibrated_range
from exporters.checks.streaming import check_streaming
from exporters.frontends.float_reference import float_reference
from exporters.frontends.onnx.call import UnsupportedError
from exporters.frontends.source import Source
from exporters.graph import Graph, execute, rewrite, with_unique_names
from exporters.graph.execute import Inputs
from exporters.passes import banks, builtins, folding, lead_mixing, lookup_tables, ranges, sequences, staircases
from exporters.passes.attention import fuse_attention
from exporters.passes.decimation import choose_decimation
from exporters.quantise.own_scales import at_stated_scales
from exporters.quantise.quantiser import to_float16, with_safe_softmax
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.progress import note
from tinyml_smolk.signal.preparation import model_inputs

_CHECKED_WINDOWS, _CHECKED_STREAMING_WINDOWS = 16, 4


def run(
    source: Source,
    data: Windows,
    precision: Precision,
    fast: bool,
    ram_kb: float | None,
    library: Library | None = None,
    may_widen: bool = True,
) -> tuple[Source, Manifest, dict[str, bytes], Engines]:
    """Gives the source with its final signal record, the manifest, the model files by name, and the engines' code."""
    inputs, checked = (model_inputs(some.signals, source.spec) for some in (data, data.spread(_CHECKED_WINDOWS)))
    reference = conversion.onnx_outputs(source, checked)
    source = conversion.with_output_meaning(source, reference)
    translation = conversion.check_translation(source, inputs)
    details: dict[str, Any] = {
        "calibration": {"data": Path(data.name).name, "windows": len(data), "synthetic": data.synthetic},
        **translation.figures(),
        "input_range": None if source.quantised else calibrated_range(data, inputs[0], precision),
        "source_macs": source.graph.macs,
        "fast": None,
    }

    if source.quantised:
        note("Keeping the file's own int8 scales")
        graph, converted = float_reference(source.quantised, saturating=True), with_safe_softmax(source.quantised)
        details |= {"own_scales": True, "rewrite_error": None}
    else:
        graph = _rewritten(source, data, (inputs, checked), reference, precision, fast, details)
        note(f"Converting to {precision}")
        if precision in INTEGER_TYPES:
            footprints = functools.partial(whole_window_footprints, spec=source.spec, ram_kb=ram_kb)
            # The signals that a checkpoint makes up for itself are too unlike real ones to spend cycles on a margin.
            made_up = source.calibrates_on_synthetic and data.synthetic
            policy = fallback.Policy(16 if precision == "int16" else 8, may_widen, wants_margin=not made_up)
            converted, details["mended"] = fallback.quantise(graph, inputs, source.spec, footprints, policy)
        else:
            converted = to_float16(graph) if precision == "float16" else graph
    engines = fit_engines(converted, source.spec, ram_kb, fast, library)
    whole, manifest = engines.whole.content, describe(source, converted, precision, engines, details)
    files = {
        "model.onnx": source.onnx_bytes(),
        "model.tflite": whole,
        REWRITTEN_FILE: write_graph(graph, to_read_back=True),
    }
    files[TUNED_FILE] = engines.tflm.content

    note(f"Checking the result in {INTERPRETER}")
    manifest.details.update(conversion.check_result(manifest, whole, converted, graph, checked, reference))
    if source.original and conversion.check_original(source.original, manifest, whole, checked):
        files[ORIGINAL_FILE] = source.original
    else:
        manifest.details["source_agreement"] = conversion.source_agreement(translation, manifest, whole, inputs)
    if source.origin.content is not None:
        files[SOURCE_FILE], manifest.details["origin"] = source.origin.content, source.origin.record()
    if engines.form:
        files[STEP_FILE] = engines.stock.content
        check_streaming(engines.form, files[STEP_FILE], whole, manifest, checked[0][:_CHECKED_STREAMING_WINDOWS])
    return source, manifest, files, engines


def with_stated_scales(source: Source) -> Source:
    """Quantises a QDQ model at its own scales, or notes why it cannot. Only passes that move no rounding run."""
    if source.stated is None:
        return source
    graph = rewrite(folding.share_layouts(source.stated.graph), builtins.average_by_convolution, *_FOLDS)
    graph = rewrite(graph, builtins.norm_by_convolution, builtins.expand_affine, folding.fuse_relu)
    try:
        graph = at_stated_scales(graph, source.stated.weight_scales)
    except UnsupportedError as reason:
        return dataclasses.replace(source, requantised=str(reason))
    graph = with_unique_names(rewrite(graph, builtins.expand_layout, builtins.split_wide_concat))
    return dataclasses.replace(source, onnx=source.stated.onnx, graph=float_reference(graph), quantised=graph)


def _rewritten(
    source: Source,
    data: Windows,
    prepared: tuple[Inputs, Inputs],
    expected: np.ndarray,
    precision: Precision,
    fast: bool,
    details: dict[str, Any],
) -> Graph:
    """Gives the float graph that is ready to be converted. What was chosen and measured is added to `details`."""
    inputs, checked = prepared
    note("Rewriting the graph")
    graph = simplify(source.graph, int8=precision in INTEGER_TYPES)
    details["rewrite_error"] = conversion.check_rewrite(graph, checked, expected)
    if fast:
        graph, decimation = choose_decimation(graph, inputs, data.labels, source.spec, data.synthetic)
        details["fast"], expected = dataclasses.asdict(decimation), execute.run(graph, checked)
    graph = prepare(graph, inputs if precision in INTEGER_TYPES else None)
    conversion.check_rewrite(graph, checked, expected)
    return graph


_FOLDS = (
    folding.merge_layouts,
    folding.fold_layout_into_dense,
    folding.fold_pad,
    folding.simplify_affine,
    folding.fold_affine_backward,
    folding.fold_affine_forward,
)


def simplify(graph: Graph, int8: bool = False) -> Graph:
    """Rewrites the graph to compute the same function with less work."""
    graph = rewrite(folding.share_layouts(graph), *_FOLDS)
    graph = rewrite(fuse_attention(graph), *_FOLDS)
    graph = sequences.shorten_sequences(graph)
    if int8:  # in float, the averaged copy of a large window does not fit beside it
        graph = staircases.average_runs_first(graph)
    graph = rewrite(graph, lead_mixing.mix_leads_first)
    graph = rewrite(
        graph,
        *_FOLDS,
        folding.sink_layout,
        banks.activate_before_concat,
        lead_mixing.extend_chains,
        banks.join_sums,
        folding.fuse_relu,
    )
    return rewrite(graph, banks.absorb_weights)


def prepare(graph: Graph, calibration: Inputs | None) -> Graph:
    """Leaves only operators that both engines run. With calibration data, it also shapes the ranges for int8."""
    if calibration is not None:
        graph = lookup_tables.join_functions(graph)
        graph = rewrite(graph, builtins.average_by_convolution, ranges.centre_logits, *_FOLDS)
    graph = rewrite(graph, banks.split_wide_sum, builtins.norm_by_convolution, builtins.split_groups, folding.fuse_relu)
    if calibration is not None:
        graph = ranges.equalise(graph, calibration)
    graph = rewrite(
        graph, builtins.expand_affine, folding.fuse_relu, builtins.expand_layout, builtins.split_wide_concat
    )
    return with_unique_names(graph)
