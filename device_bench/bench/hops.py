"""Times one more result in a running stream, for a model that was exported with a hop."""

import statistics
import warnings

import numpy as np

from device_bench.bench.against_desktop import check_runs
from device_bench.board import Board, Duration, WindowRun
from device_bench.results import HopTime, SpeedAndMemory
from exporters.bundle import Bundle
from tinyml_smolk.errors import SmolkWarning

_TIMED_HOPS = 3


def bench_hops(board: Board, bundle: Bundle, windows: np.ndarray, runs: list[WindowRun]) -> tuple[HopTime, list[str]]:
    """Gives the figures and any failed check. Without state a hop costs a whole window, as in `runs`."""
    manifest, hop, failures = bundle.manifest, bundle.manifest.spec.hop, []
    if not hop:
        return {"hop": None, "hop_cycles": None, "hop_wait_cycles": None, "hop_latency_ms": None}, []
    times = [run.model for run in runs]
    if manifest.streaming:
        stream, steps_a_hop = board.run_stream(windows[0]), hop / manifest.streaming.step
        share = steps_a_hop / stream.steps
        times = [Duration(round(stream.model.cycles * share), round(stream.model.waits * share))]
    elif manifest.details.get("hop_state"):
        length = manifest.spec.window
        signal = np.concatenate([windows[index % len(windows)] for index in range(1 + _TIMED_HOPS)], axis=1)
        overlapping = np.stack([signal[:, index * hop : index * hop + length] for index in range(1 + _TIMED_HOPS)])
        hops = board.run_hops(overlapping)
        failures = [f"From hop to hop: {fault}" for fault in check_runs(bundle, overlapping, hops, runs[0]).failures]
        times = [run.model for run in hops[1:]]
    figures: HopTime = {
        "hop": hop,
        "hop_cycles": statistics.median_low(time.cycles for time in times),
        "hop_wait_cycles": statistics.median_low(time.waits for time in times),
        "hop_latency_ms": statistics.median(time.milliseconds(board.identity.clock_hz) for time in times),
    }
    return figures, failures


def real_time_factor(measured: SpeedAndMemory, hops: HopTime, bundle: Bundle) -> float:
    """Gives the share of the time that the pipeline takes, and warns if it cannot give a result for every hop."""
    manifest, spec = bundle.manifest, bundle.manifest.spec
    if hops["hop_latency_ms"] is None:
        return measured["real_time_factor"]
    around_ms = measured["pipeline_latency_ms"] - measured["latency_ms"]
    if manifest.streaming or manifest.details.get("hop_state"):
        around_ms *= spec.hop / spec.window  # only the new samples are prepared
    factor = (hops["hop_latency_ms"] + around_ms) / 1000 * spec.rate_hz / spec.hop
    if factor > 1:
        message = f"A result takes {factor:.2g} times as long as its hop lasts, so a live stream cannot give them all."
        warnings.warn(f"{message} Export with a longer --hop.", SmolkWarning, stacklevel=3)
    return factor
