"""A board's raw timings and memory marks, as the figures that `bench` reports."""

import collections
import statistics
import warnings
from collections.abc import Iterable

from device_bench.board import Duration, Identity, WindowRun
from device_bench.results import LayerTime, SpeedAndMemory
from exporters.bundle import Manifest
from tinyml_smolk.errors import SmolkWarning

# The cycle counter and the microsecond clock may differ by this share, and a millisecond.
CLOCK_TOLERANCE = 0.05


def speed_and_memory(
    manifest: Manifest, identity: Identity, runs: list[WindowRun], by_layer: WindowRun
) -> SpeedAndMemory:
    clock_hz = identity.clock_hz
    latencies = [run.model.milliseconds(clock_hz) for run in runs]
    pipelines = [run.normalising + run.spectrum + run.model + run.decision for run in runs]
    pipeline_ms = statistics.median(duration.milliseconds(clock_hz) for duration in pipelines)
    cycles, stack_bytes = _median_cycles(run.model for run in runs), max(run.stack_bytes for run in runs)
    heap_bytes = max(run.heap_bytes for run in runs)
    _warn_if_clocks_differ(statistics.median(latencies), statistics.median(run.model_micros for run in runs) / 1000)
    return {
        "board": identity.board,
        "board_lacks": list(identity.lacks),
        "engine": identity.engine,
        "kernels": identity.kernels,
        "estimated": identity.emulated,
        "clock_hz": clock_hz,
        "instruction_cache": identity.instruction_cache,
        "macs": manifest.macs,
        "cycles": cycles,
        "wait_cycles": statistics.median_low(run.model.waits for run in runs),
        "normalisation_cycles": _median_cycles(run.normalising for run in runs),
        "spectrum_cycles": _median_cycles(run.spectrum for run in runs),
        "decision_cycles": _median_cycles(run.decision for run in runs),
        "pipeline_cycles": _median_cycles(pipelines),
        "latency_ms": statistics.median(latencies),
        "latency_min_ms": min(latencies),
        "latency_max_ms": max(latencies),
        "pipeline_latency_ms": pipeline_ms,
        "real_time_factor": pipeline_ms / 1000 / manifest.spec.seconds,
        "ram_bytes": identity.arena_bytes + stack_bytes,
        "arena_bytes": identity.arena_bytes,
        "stack_bytes": stack_bytes,
        "heap_bytes": heap_bytes,
        "static_ram_bytes": identity.static_ram_bytes,
        # On the Nano the stack is one of the static arrays.
        "firmware_ram_bytes": identity.static_ram_bytes + heap_bytes + (stack_bytes if identity.emulated else 0),
        "flash_bytes": identity.flash_bytes,
        "layers": _layers(manifest, identity, by_layer.layers),
    }


def _median_cycles(durations: Iterable[Duration]) -> int:
    return statistics.median_low(duration.cycles for duration in durations)


def _layers(manifest: Manifest, identity: Identity, times: list[Duration]) -> list[LayerTime]:
    """In the order of first use; layers that share a name are added up."""
    known = identity.engine in manifest.engines
    names = manifest.footprint(identity.engine, identity.kernels).layers if known else ()
    if names and manifest.streaming:
        names *= len(times) // len(names)  # a window takes several steps
    if state := manifest.details.get("hop_state"):
        earlier = names if identity.kernels == "stock" else names[: state["history_layers"]]
        names = earlier * ((manifest.spec.window - 1) // manifest.spec.hop) + names
    if len(names) != len(times):
        names = tuple(f"layer {index}" for index in range(len(times)))
    groups = collections.defaultdict(list)
    for name, duration in zip(names, times, strict=True):
        groups[name].append(duration)
    totals = {name: sum(durations, Duration()) for name, durations in groups.items()}
    return [
        {"name": name, "count": len(groups[name]), "cycles": total.cycles, "ms": total.milliseconds(identity.clock_hz)}
        for name, total in totals.items()
    ]


def _warn_if_clocks_differ(by_cycles_ms: float, by_clock_ms: float) -> None:
    if abs(by_cycles_ms - by_clock_ms) > CLOCK_TOLERANCE * by_clock_ms + 1:
        warnings.warn(
            f"The board's cycle counter gives {by_cycles_ms:.1f} ms a window and its clock {by_clock_ms:.1f} ms. "
            "Detach any debugger and press reset.",
            SmolkWarning,
            stacklevel=4,
        )
