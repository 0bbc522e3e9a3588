"""Makes a converted graph fit the Nano under each engine, and says what each then needs."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from exporters.backends.firmware.signal_constants import core_ram_bytes
from exporters.backends.firmware.tflm_sources import TunedLayers, tuned_layers
from exporters.backends.memory import round_up
from exporters.backends.native.program import Program, plan_program, with_half_concats
from exporters.backends.streaming.form import StreamingForm, streaming_form
from exporters.backends.streaming.hopping import HopForm, hop_form, require_whole_strides
from exporters.backends.streaming.tracks import Tracks, follow_time
from exporters.backends.tflite.arena import library_arena_bytes
from exporters.backends.tflite.cmsis_layout import for_cmsis
from exporters.backends.tflite.library import what_the_library_lacks
from exporters.backends.tflite.writer import write_graph
from exporters.backends.tiling import tile_to_fit
from exporters.backends.tuned import write_tuned
from exporters.bundle import Footprint, Library
from exporters.frontends.tflite.schema import operator_names, unpack
from exporters.graph import Graph, ops
from exporters.graph.dependence import NotLocalError
from tinyml_smolk.errors import CheckError
from tinyml_smolk.hardware.boards import NANO
from tinyml_smolk.hardware.sensors import sensor_named
from tinyml_smolk.signal.preparation import scales_by_position
from tinyml_smolk.spec import SignalSpec

STACK_BYTES = 2_048
# Arenas that leave most of the board's RAM to the user's own firmware.
ARENA_GOAL_KB, FAST_ARENA_GOAL_KB = 96, 48
# The Arduino core, our firmware and each engine's code, rounded up.
_CODE_BYTES = {"stock": 230_000, "tuned": 170_000, "native": 125_000}
_IMU_CODE_BYTES = 25_000  # Arduino's two libraries, with the BMI270's own firmware
# TFLite Micro links in the C library's own variables, which took 2,428 B with GCC 12's newlib.
_C_LIBRARY_BYTES = 2_560
# Beside the arena: those, and the interpreter with its resolver (SM_TFLM_OBJECT_BYTES for 1 operator, or up to 28).
_OBJECT_BYTES = {"stock": _C_LIBRARY_BYTES + 2_016, "tuned": _C_LIBRARY_BYTES + 720, "native": 0}
_ARENA_MARGIN = 256
_LONG_WAIT = 32  # nodes; narrowing adds layers, so it is tried first where it frees memory for longest
_LONGEST_STEP_SECONDS = 1.0  # a longer step costs less for each sample, and delays the predictions


@dataclass(frozen=True)
class Fitted:
    content: bytes  # a .tflite file, or native_model.c
    footprint: Footprint


@dataclass(frozen=True)
class Engines:
    whole: Fitted  # model.tflite
    stock: Fitted  # what the library's own kernels run: model.tflite, or step.tflite
    tflm: Fitted  # tuned.tflite
    tflm_layers: TunedLayers
    native: Fitted
    form: StreamingForm | HopForm | None  # if there is one, it is what both engines run
    not_streaming: str | None  # why there is none
    history_layers: int  # so many of a step's layers make its histories


def _ways_to_shrink(graph: Graph, fast: bool) -> str:
    """Those that are not in use already."""
    untried = [] if any(node.bits == 8 for node in graph.nodes) else ["int8"]
    if not fast:
        untried.append("--fast")
    return f"{', '.join(untried)} or " if untried else ""


def fit_engines(
    graph: Graph, spec: SignalSpec, ram_kb: float | None, fast: bool, library: Library | None = None
) -> Engines:
    core = core_ram_bytes(spec, library)
    goal = int(1024 * (ram_kb or (FAST_ARENA_GOAL_KB if fast else ARENA_GOAL_KB)))
    whole = stock = fit_stock(graph, goal, core, strict=ram_kb is not None)
    form, not_streaming, tables = None, None, 0
    try:
        form_core = core_ram_bytes(spec, library, steps=spec.kind.per_sample)
        form, core = _fit_form(graph, spec, goal, form_core, strict=ram_kb is not None)
    except NotLocalError as reason:
        not_streaming = str(reason)
    if form:
        tables = form.tables.flash_bytes
        stock = _for_stock(form.graph, tflm_arena_bytes(form.graph), core, tables)
        for_tflm = for_native = plan_program(form.graph)
    else:
        limit = min(goal if ram_kb else NANO.ram_budget, arena_room(core))
        for_tflm = fit_program(graph, goal, min(limit, arena_room(core, "tuned")), tuned_arena_bytes)
        for_native = fit_program(graph, limit, limit, lambda program: program.arena_bytes)
    layers = tuned_layers(for_tflm)
    tflm, native = _for_tuned(for_tflm, core, tables + layers.flash_bytes), _for_native(for_native, core, tables)
    smallest = [math.ceil(engine.footprint.arena_bytes / 1024) for engine in (tflm, native)]
    if ram_kb is not None and max(tflm.footprint.arena_bytes, native.footprint.arena_bytes) > goal:
        raise CheckError(
            f"No tiling meets {ram_kb:g} KB: the least is {smallest[0]} KB for tflm and {smallest[1]} KB for native.",
            f"Raise --ram-kb, or try {_ways_to_shrink(graph, fast)}a smaller model.",
        )
    if library and sensor_named(library.sensor).has_imu:
        stock, tflm, native = map(_with_imu_code, (stock, tflm, native))
    return Engines(whole, stock, tflm, layers, native, form, not_streaming, for_native.history_layers)


def _with_imu_code(fitted: Fitted) -> Fitted:
    needs, flash = fitted.footprint, fitted.footprint.flash_bytes + _IMU_CODE_BYTES
    fits = needs.fits and flash <= NANO.flash_bytes
    return Fitted(fitted.content, dataclasses.replace(needs, flash_bytes=flash, fits=fits))


def whole_window_footprints(graph: Graph, spec: SignalSpec, ram_kb: float | None) -> dict[str, Footprint]:
    """Gives what each engine needs for whole windows. It fits only if it also meets `ram_kb`."""
    core, budget = core_ram_bytes(spec), int(1024 * ram_kb) if ram_kb else NANO.ram_budget
    limit, tuned_limit = (min(budget, arena_room(core, engine)) for engine in ("native", "tuned"))
    native = _for_native(fit_program(graph, limit, limit, lambda program: program.arena_bytes), core)
    program = fit_program(graph, tuned_limit, tuned_limit, tuned_arena_bytes)
    tflm = _for_tuned(program, core, tuned_layers(program).flash_bytes)
    needs = {"native": native.footprint, "tflm": tflm.footprint}
    return {engine: replace(own, fits=own.fits and own.arena_bytes <= budget) for engine, own in needs.items()}


def arena_room(core_bytes: int, engine: str = "native") -> int:
    return NANO.ram_budget - core_bytes - STACK_BYTES - _OBJECT_BYTES[engine]


def _tiled(graph: Graph, goal: int, limit: int, arena_of: Callable[[Graph], int]) -> tuple[Graph, int]:
    """Tiled to the goal. If that cannot be met but the limit can, tiles that gain little are left out."""
    tiled, arena = tile_to_fit(graph, min(goal, limit), arena_of)
    if goal < arena <= limit:
        coarser = tile_to_fit(graph, min(limit, arena + arena // 10), arena_of)
        return coarser if coarser[1] <= limit else (tiled, arena)
    return tiled, arena


def fit_stock(graph: Graph, goal: int, core_bytes: int, strict: bool) -> Fitted:
    room = arena_room(core_bytes, "stock")
    return _for_stock(*_tiled(graph, goal, min(goal, room) if strict else room, tflm_arena_bytes), core_bytes)


def _for_stock(graph: Graph, arena: int, core_bytes: int, table_bytes: int = 0) -> Fitted:
    content = write_graph(for_cmsis(graph))
    model = unpack(content)
    made = [model.subgraphs[0].tensors[operator.outputs[0]].name.decode() for operator in model.subgraphs[0].operators]
    layers = [_layer_name(name) or builtin for name, builtin in zip(made, operator_names(model), strict=True)]
    needs = _footprint("stock", arena, core_bytes, len(content) + table_bytes, layers)
    return Fitted(content, replace(needs, fits=needs.fits and not what_the_library_lacks(content)))


def fit_program(graph: Graph, goal: int, limit: int, arena_of: Callable[[Program], int]) -> Program:
    """Activations are held as float16 only to meet the limit, since that costs accuracy."""

    def plan(candidate: Graph) -> Program:
        program = plan_program(candidate)
        if _has_half_weights(graph) and arena_of(program) > limit:
            program = plan_program(candidate, half_input=True)
            for least_wait in (_LONG_WAIT, 0):
                if arena_of(program) > limit:
                    narrowed = plan_program(with_half_concats(candidate, least_wait), half_input=True)
                    program = min(program, narrowed, key=arena_of)
        return program

    return plan(_tiled(graph, goal, limit, lambda candidate: arena_of(plan(candidate)))[0])


def _for_tuned(program: Program, core_bytes: int, constant_bytes: int) -> Fitted:
    content, arena = write_tuned(program), tuned_arena_bytes(program)
    return Fitted(content, _footprint("tuned", arena, core_bytes, len(content) + constant_bytes, _layer_names(program)))


def _layer_names(program: Program) -> list[str]:
    return [_layer_name(layer.name) or layer.output.kind for layer in program.layers]


def _for_native(program: Program, core_bytes: int, table_bytes: int = 0) -> Fitted:
    source, flash = program.source()
    layers = _layer_names(program)
    return Fitted(source.encode(), _footprint("native", program.arena_bytes, core_bytes, flash + table_bytes, layers))


def _fit_form(
    graph: Graph, spec: SignalSpec, goal: int, core_bytes: int, strict: bool
) -> tuple[StreamingForm | HopForm, int]:
    """Gives the streaming form and the RAM that the core then takes, or raises `NotLocalError` with the cause."""
    if spec.kind.tracks_rate or not (spec.kind.per_sample or spec.hop):
        raise NotLocalError(f"a {spec.kind.model_noun} runs on whole windows")
    if scales_by_position(spec):
        scaling = {"zscore": "a z-score", "minmax": "min-max scaling"}.get(spec.normalisation, "its scaling")
        raise NotLocalError(
            f"{scaling} depends on the whole window; a model trained with running normalisation, or with one mean "
            "and deviation for each channel, would allow it"
        )
    if spec.kind.per_sample:
        return fit_steps(follow_time(graph, spec.window, spec.interleave), spec, goal, core_bytes)
    return _fit_hops(hop_form(graph, spec.window, spec.hop, spec.interleave), spec, goal, core_bytes, strict)


def _fit_hops(form: HopForm, spec: SignalSpec, goal: int, core_bytes: int, strict: bool) -> tuple[HopForm, int]:
    """Tiles the layers that run on the kept window. A state that does not fit leaves the model on whole windows."""
    core = core_bytes + spec.window * len(spec.channels) * form.graph.inputs[0].item_bytes + form.tables.history_bytes
    limit = min(goal if strict else NANO.ram_budget, arena_room(core, "tuned"))
    tiled, arena = _tiled(form.graph, goal, limit, lambda graph: tuned_arena_bytes(plan_program(graph)))
    if arena > limit:
        raise NotLocalError(
            f"a state of {form.tables.history_bytes:,} bytes and its arena of {arena:,} would not fit; "
            "more RAM, a shorter window or fewer channels in the last sliding layer would allow it"
        )
    return replace(form, graph=tiled), core


def fit_steps(tracks: Tracks, spec: SignalSpec, goal: int, core_bytes: int) -> tuple[StreamingForm, int]:
    """The longest step whose arenas meet the goal, and the RAM that the core then takes."""
    for step in _step_lengths(tracks.receptive_field.period, spec):
        form = streaming_form(tracks, step)
        core = core_bytes + _stepping_bytes(form, spec)
        # The interpreter's arena is the larger of the two.
        if tuned_arena_bytes(plan_program(form.graph)) <= min(goal, arena_room(core, "tuned")):
            break
    return form, core


def _step_lengths(period: int, spec: SignalSpec) -> list[int]:
    """Lists the steps to try, longest first: a hop and its divisors, or else up to a second and its halves."""
    if spec.hop:
        require_whole_strides(period, spec.hop)
        return [step for step in range(spec.hop, 0, -period) if spec.hop % step == 0]
    periods = max(1, int(min(_LONGEST_STEP_SECONDS * spec.rate_hz, spec.window / 4)) // period)
    return [period * (periods >> halvings) for halvings in range(periods.bit_length())]


def _stepping_bytes(form: StreamingForm, spec: SignalSpec) -> int:
    """The window's encoded inputs and output, a history each for bench and the live stream, and the smoother."""
    window = spec.window * (len(spec.channels) * form.graph.inputs[0].item_bytes + form.graph.results[0].item_bytes)
    return window + 2 * form.tables.history_bytes + 8 * (spec.smoothing + form.step)


def _has_half_weights(graph: Graph) -> bool:
    stored = (node.weights if isinstance(node, ops.Conv) else getattr(node, "value", None) for node in graph.nodes)
    return any(values is not None and values.dtype == "float16" for values in stored)


def _layer_name(name: str) -> str:
    """Tiles and repeats of one layer share its name, so that a report can add them up."""
    return " + ".join(part.split("@")[0].split("#")[0] for part in name.split(" + "))


def _footprint(engine: str, arena: int, core_bytes: int, constants: int, layers: list[str]) -> Footprint:
    ram, flash = arena + _OBJECT_BYTES[engine] + core_bytes + STACK_BYTES, constants + _CODE_BYTES[engine]
    return Footprint(arena, ram, flash, ram <= NANO.ram_budget and flash <= NANO.flash_bytes, tuple(layers))


def tflm_arena_bytes(graph: Graph) -> int:
    """For model.tflite on the library's own kernels."""
    return _with_margin(library_arena_bytes(write_graph(for_cmsis(graph))))


def tuned_arena_bytes(program: Program) -> int:
    return _with_margin(library_arena_bytes(write_tuned(program)))


def _with_margin(arena: int) -> int:
    return round_up(arena + _ARENA_MARGIN, 256)
