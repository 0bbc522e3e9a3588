"""What an export made."""

import shlex
from typing import Any

from exporters.assumptions import assumption_rows
from exporters.backends.firmware.sensing import sketch_streams
from exporters.bundle import Bundle, Footprint, Library, Manifest, Streaming
from exporters.results import Fallback, HopState
from smolk_cli.tables.parity import source_rows
from tinyml_smolk.hardware.boards import NANO
from tinyml_smolk.hardware.sensors import sensor_named
from tinyml_smolk.signal.preparation import describe_scaling
from tinyml_smolk.spec import SignalSpec

_NAMED_LAYERS = 6


def export_rows(bundle: Bundle) -> list[tuple[str, str]]:
    manifest, details = bundle.manifest, bundle.manifest.details
    calibration = details["calibration"]
    rows = [
        ("signal", _signal(manifest.spec)),
        (
            "its own scales, checked on" if details.get("own_scales") else "calibrated and checked on",
            f"{calibration['windows']} windows of {calibration['data']}",
        ),
        *source_rows(details),
        ("operators", ", ".join(manifest.operators)),
        ("model.tflite", f"{manifest.model_bytes:,} bytes"),
        ("MACs", f"{manifest.macs:,} (before rewrites {details['source_macs']:,})"),
    ]
    if details["fast"]:
        rows.append(("--fast", _decimation(details["fast"])))
    if details.get("mended"):
        rows += _fallback_rows(details["mended"], manifest.macs)
    if details.get("float_layers"):
        rows.append(("layers kept in float", _some(details["float_layers"])))
    if manifest.streaming:
        rows.append(("streaming form", _streaming(manifest.streaming, manifest.spec)))
    elif state := details.get("hop_state"):
        rows += _hop_rows(state, manifest.macs)
    elif (manifest.spec.kind.per_sample or manifest.spec.hop) and details.get("not_streaming"):
        rows.append(("streaming form", f"none, so whole windows are computed: {details['not_streaming']}"))
    rows += [(f"engine {engine}", _needs(needs)) for engine, needs in manifest.engines.items()]
    if lacks := details.get("library_lacks"):
        rows.append(
            ("tflm, stock kernels", f"CANNOT RUN it: the library lacks {', '.join(lacks)}. Our kernels do run it")
        )
    elif manifest.stock:
        rows.append(("tflm, stock kernels", _needs(manifest.stock)))
    if manifest.library:
        rows.append(("library", _library(manifest, manifest.library)))
    rows += assumption_rows(manifest.assumptions)
    if any(each["basis"] == "default" for each in manifest.assumptions):
        command = f"smolk parity {shlex.quote(str(bundle.path))} --data RAW --expect OUT.npy"
        rows.append(("to check what is assumed", command))
        rows.append(("", "RAW holds raw windows, and OUT.npy what your own pipeline makes of them"))
    return rows


def _library(manifest: Manifest, library: Library) -> str:
    text = f"{library.name}.h; a state of about {library.state_bytes / 1024:,.0f} KB"
    if library.state_bytes > NANO.ram_budget:
        text += ", TOO LARGE for the Nano"
    text += f", and up to {library.stack_bytes:,} bytes of stack"
    if manifest.spec.tensor_shape:
        return text
    text += f"; samples at {library.sensor_hz:g} Hz"
    if sketch_streams(manifest.spec, library):
        text += f", which the sketch reads from the {sensor_named(library.sensor).title}"
    return text


def _needs(needs: Footprint) -> str:
    fit = "fits the Nano" if needs.fits else "DOES NOT FIT the Nano"
    sizes = f"arena {needs.arena_bytes:,} bytes; about {needs.ram_bytes / 1024:.0f} KB of RAM"
    return f"{fit}: {sizes} and {needs.flash_bytes / 1024:.0f} KB of flash in all"


def _some(names: list[str]) -> str:
    rest = len(names) - _NAMED_LAYERS
    return ", ".join(names[:_NAMED_LAYERS]) + (f" and {rest} more (see --json)" if rest > 0 else "")


def _fallback_rows(fallback: Fallback, macs: int) -> list[tuple[str, str]]:
    before, after = fallback["before"], fallback["after"]
    gain = f"RMS error {before['drift']:.1%} to {after['drift']:.1%} of the output's spread"
    if before["agreement"] is not None:
        gain += f"; agreement {before['agreement']:.1%} to {after['agreement']:.1%}"
    rows = [("quantisation error cut", f"on held-out calibration windows, {gain}")]
    if fallback["clipped_layers"]:
        rows.append(("ranges clipped at", _some(fallback["clipped_layers"])))
    if fallback["sixteen_bit_layers"]:
        rows.append(("layers widened to 16 bits", _some(fallback["sixteen_bit_layers"])))
    if fallback["sixteen_bit_layers"] or fallback["float_layers"]:
        rows.append(("what that cost", _fallback_cost(fallback, macs)))
    return rows


def _fallback_cost(fallback: Fallback, macs: int) -> str:
    before, after = fallback["before"], fallback["after"]
    # Wider layers are never quicker, so a fall is only the estimate's own error.
    cycles = max(0, after["estimated_cycles"] - before["estimated_cycles"])
    to_two_digits, share = float(f"{cycles:.2g}"), cycles / max(before["estimated_cycles"], 1)
    in_int16, in_float = (count / max(macs, 1) for count in (fallback["int16_macs"], fallback["float_macs"]))
    return (
        f"{in_int16:.0%} of the MACs run in int16 and {in_float:.0%} in float; on native, "
        f"a rough estimate of {to_two_digits:+,.0f} cycles ({share:+.0%}), "
        f"{after['ram_bytes'] - before['ram_bytes']:+,} bytes of RAM and "
        f"{after['flash_bytes'] - before['flash_bytes']:+,} of flash; --no-fallback avoids it"
    )


def _signal(spec: SignalSpec) -> str:
    if spec.tensor_shape:
        return f"{spec.task}; {describe_scaling(spec)}: the input is a plain tensor of {spec.tensor_shape}"
    band = f"{spec.band_hz[0]:g}-{spec.band_hz[1]:g} Hz band-pass" if spec.band_hz else "no filter"
    shape = f"{len(spec.channels)} x {spec.window} samples at {spec.rate_hz:g} Hz"
    if spec.hop:
        shape += f", a result every {spec.hop}"
    if spec.interleave > 1:
        shape += ", channels last"
    returns = f" ({spec.returns.replace('_', '-')})" if spec.returns else ""
    return f"{spec.task}{returns}; {shape}; {band}; normalisation {describe_scaling(spec)}"


def _streaming(streaming: Streaming, spec: SignalSpec) -> str:
    behind = (streaming.lag + spec.smoothing // 2) / spec.rate_hz
    pace = f"{streaming.step} samples a step, {behind:.2f} s behind"
    return f"{pace}; {streaming.macs:,} MACs a step; {streaming.history_bytes:,} bytes of history"


def _hop_rows(state: HopState, window_macs: int) -> list[tuple[str, str]]:
    work = f"{state['macs']:,} MACs a hop, not {window_macs:,}; {state['history_bytes']:,} bytes of history"
    return [
        ("streaming form", work),
        ("layers that keep their state", _some(state["sliding_layers"])),
        ("the rest", f"runs on the kept window: {state['head_reason']}"),
    ]


def _decimation(fast: dict[str, Any]) -> str:
    if fast["factor"] == 1:
        return f"not applied: {fast['reason']}"
    loss = "" if fast["score_loss"] is None else f" and loses {fast['score_loss']:.4f} of the score"
    saving = f"1 sample in {fast['factor']}, {fast['mac_ratio']:.1f} times fewer MACs"
    if fast["agreement"] is None:
        return saving
    return f"{saving}; on the calibration data it keeps {fast['agreement']:.1%} of the predictions{loss}"
