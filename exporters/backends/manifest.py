"""The manifest of what the backends made."""

from typing import Any

from exporters.backends import fitting
from exporters.backends.streaming.form import StreamingForm
from exporters.backends.streaming.hopping import HopForm
from exporters.backends.tflite.library import what_the_library_lacks
from exporters.bundle import INTEGER_TYPES, Manifest, Port, Precision, Streaming, checksum
from exporters.frontends.source import Source
from exporters.frontends.tflite.schema import operators_used, unpack
from exporters.graph import Graph, Node
from exporters.quantise.quantiser import float_layers, int16_layers
from exporters.results import HopState


def _streaming(form: StreamingForm, step: fitting.Fitted, whole: fitting.Fitted) -> Streaming:
    back, ahead, period = form.receptive_field
    return Streaming(
        step=form.step,
        lag=form.lag,
        reach=(back, ahead),
        period=period,
        history_bytes=form.tables.history_bytes,
        macs=form.graph.macs,
        operators=_operators(step.content),
        window_arena_bytes=whole.footprint.arena_bytes,
    )


def _hop_state(form: HopForm, engines: fitting.Engines) -> HopState:
    return {
        "sliding_layers": list(form.sliding_layers),
        "head_reason": form.head_reason,
        "macs": form.graph.macs,
        "operators": list(_operators(engines.stock.content)),
        "history_bytes": form.tables.history_bytes,
        "history_layers": engines.history_layers,
    }


def _operators(tflite: bytes) -> tuple[str, ...]:
    return tuple(operators_used(unpack(tflite)))


def port_of(node: Node, name: str = "") -> Port:
    return Port(name, node.shape, f"int{node.bits}" if node.quant else "float32", node.scale, node.zero_point)


def describe(
    source: Source, graph: Graph, precision: Precision, engines: fitting.Engines, details: dict[str, Any]
) -> Manifest:
    whole, stock = engines.whole.content, engines.stock
    step = stock.content if engines.form else b""
    return Manifest(
        name=source.name,
        model_hash=checksum(whole + step + source.spec.to_json().encode())[:16],
        precision=precision,
        spec=source.spec,
        inputs=tuple(port_of(node, node.name) for node in graph.inputs),
        output=port_of(graph.output, source.onnx.graph.output[0].name),
        operators=_operators(whole),
        macs=graph.macs,
        model_bytes=len(whole),
        engines={"tflm": engines.tflm.footprint, "native": engines.native.footprint},
        checksums={},
        details=details
        | {
            "not_streaming": engines.not_streaming,
            "hop_state": _hop_state(engines.form, engines) if isinstance(engines.form, HopForm) else None,
            "library_lacks": what_the_library_lacks(whole),
            "float_layers": float_layers(graph) if precision in INTEGER_TYPES else [],
            "int16_layers": int16_layers(graph) if precision == "int8" else [],
        },
        streaming=_streaming(engines.form, stock, engines.whole) if isinstance(engines.form, StreamingForm) else None,
        stock=stock.footprint,
    )
