"""Makes a converted graph fit the Nano under each engine, and says what each then needs."""

from dataclasses import dataclass

from exporters.bundle import Footprint
from exporters.cmsis_layout import for_cmsis
from exporters.flatbuffer.schema import operator_names, unpack
from exporters.flatbuffer.writer import write_graph
from exporters.graph import Graph
from exporters.library_arena import library_arena_bytes
from exporters.memory import round_up
from exporters.native.program import Program, plan_program, with_half_concats
from exporters.streaming.form import StreamingForm, streaming_form
from exporters.streaming.tracks import Tracks
from exporters.tiling import tile_to_fit
from tinyml_smolk.spec import SignalSpec

NANO_RAM_BYTES = 200_000  # what the Arduino core and USB leave of 256 KB
NANO_FLASH_BYTES = 983_040
STACK_BYTES = 2_048
# The Arduino core, our firmware and each engine's code, rounded up.
_CODE_BYTES = {"tflm": 230_000, "native": 125_000}
_ARENA_MARGIN = 256
_LONGEST_STEP_SECONDS = 1.0  # a longer step costs less for each sample, and delays the verdicts


@dataclass(frozen=True)
class Fitted:
    content: bytes  # a .tflite file, or native_model.c
    footprint: Footprint


def arena_room(core_bytes: int) -> int:
    return NANO_RAM_BYTES - core_bytes - STACK_BYTES


def fit_tflm(graph: Graph, goal: int, core_bytes: int, strict: bool) -> Fitted:
    """Tiled to the goal. If that is out of reach and not `strict`, tiles that gain little are left out."""
    room = arena_room(core_bytes)
    tiled, arena = tile_to_fit(graph, min(goal, room), tflm_arena_bytes)
    if goal < arena <= room and not strict:
        coarser = tile_to_fit(graph, min(room, arena + arena // 10), tflm_arena_bytes)
        tiled, arena = coarser if coarser[1] <= room else (tiled, arena)
    return _for_tflm(tiled, arena, core_bytes)


def _for_tflm(graph: Graph, arena: int, core_bytes: int, table_bytes: int = 0) -> Fitted:
    content = write_graph(for_cmsis(graph))
    model = unpack(content)
    made = [model.subgraphs[0].tensors[operator.outputs[0]].name.decode() for operator in model.subgraphs[0].operators]
    layers = [_layer_name(name) or builtin for name, builtin in zip(made, operator_names(model), strict=True)]
    return Fitted(content, _footprint("tflm", arena, core_bytes, len(content) + table_bytes, layers))


def fit_native(graph: Graph, budget: int, core_bytes: int) -> Fitted:
    budget = min(budget, arena_room(core_bytes))

    def plan(candidate: Graph) -> Program:
        program = plan_program(candidate)
        if program.arena_bytes > budget and _has_half_weights(graph):
            program = plan_program(candidate, half_input=True)
            if program.arena_bytes > budget:
                program = plan_program(with_half_concats(candidate), half_input=True)
        return program

    program = plan(tile_to_fit(graph, budget, lambda candidate: plan(candidate).arena_bytes)[0])
    return _for_native(program, core_bytes)


def _for_native(program: Program, core_bytes: int, table_bytes: int = 0) -> Fitted:
    source, flash = program.source()
    layers = [_layer_name(layer.name) or layer.output.op for layer in program.layers]
    return Fitted(source.encode(), _footprint("native", program.arena_bytes, core_bytes, flash + table_bytes, layers))


def fit_steps(tracks: Tracks, spec: SignalSpec, goal: int, core_bytes: int) -> tuple[StreamingForm, Fitted, Fitted]:
    """The longest step, up to a second, whose arenas meet the goal; then what tflm and native need for it."""
    periods = max(1, int(min(_LONGEST_STEP_SECONDS * spec.rate_hz, spec.window / 4)) // tracks.reach.period)
    while True:
        form = streaming_form(tracks, periods * tracks.reach.period)
        core = core_bytes + _stepping_bytes(form, spec)
        arena, program = tflm_arena_bytes(form.graph), plan_program(form.graph)
        if periods == 1 or max(arena, program.arena_bytes) <= min(goal, arena_room(core)):
            tables = form.tables.flash_bytes
            return form, _for_tflm(form.graph, arena, core, tables), _for_native(program, core, tables)
        periods //= 2


def _stepping_bytes(form: StreamingForm, spec: SignalSpec) -> int:
    """The window's encoded inputs and output, a history each for bench and the live stream, and the smoother."""
    window = (len(spec.channels) + 1) * spec.window * form.graph.inputs[0].item_bytes
    return window + 2 * form.tables.history_bytes + 8 * (spec.smoothing + form.step)


def _has_half_weights(graph: Graph) -> bool:
    return any(node.weights.dtype == "float16" for node in graph.nodes)


def _layer_name(name: str) -> str:
    """Tiles and repeats of one layer share its name, so that a report can add them up."""
    return " + ".join(part.split("@")[0].split("#")[0] for part in name.split(" + "))


def _footprint(engine: str, arena: int, core_bytes: int, constants: int, layers: list[str]) -> Footprint:
    ram, flash = arena + core_bytes + STACK_BYTES, constants + _CODE_BYTES[engine]
    return Footprint(arena, ram, flash, ram <= NANO_RAM_BYTES and flash <= NANO_FLASH_BYTES, tuple(layers))


def tflm_arena_bytes(graph: Graph) -> int:
    return round_up(library_arena_bytes(write_graph(for_cmsis(graph))) + _ARENA_MARGIN, 256)
