"""Parameters and scratch for the fused kernels sm_fir_s8, sm_fir_s16 and sm_fir_f32."""

import math
from typing import Any

import numpy as np

from exporters.backends.memory import round_up
from exporters.backends.native import fixed_point
from exporters.backends.native.constants import Constants
from exporters.backends.native.fusion import Bank, Fusion
from exporters.backends.native.layer import Layer, Site, activation_name, call
from exporters.graph import CHANNELS, HEIGHT, TIME, ops

# The limits of the packed kernel, which rows.h also states.
_FIELD_OFFSET = 1 << 20
_MAX_STEPS = 32
_INT16_TURN_TAPS = 6  # as in halves.h
# A mix keeps a second row of sums, so its tiles are shorter.
_LONGEST_TILE = {"store": 640, "total": 640, "mix": 480}
_LONGEST_FLOAT_TILE = 320


def bank_layer(fusion: Fusion) -> Layer:
    time, stride = fusion.first.shape[TIME], fusion.first.window.stride[1]
    bits = fusion.output.bits
    tile = math.ceil(time / math.ceil(time / (_LONGEST_TILE[fusion.sink] if bits else _LONGEST_FLOAT_TILE)))
    plan = {
        "bank_count": len(fusion.banks),
        "rows": fusion.first.shape[HEIGHT],
        "in_time": fusion.first.source.shape[TIME],
        "out_time": time,
        "stride": stride,
        "tile": tile,
        "sink": f"SM_SINK_{fusion.sink.upper()}",
    }
    kind, params, bank_words = _FORMS[bits]

    def emit(site: Site) -> list[str]:
        fields = site.constants.structs(f"sm_fir_{kind}_params", {"plan": plan} | params(fusion, site))
        return [call(f"sm_fir_{kind}", fields, *site.inputs, site.output, site.scratch)]

    words = max(bank_words(bank.conv, tile) for bank in fusion.banks)
    words += {"mix": tile, "total": fusion.output.shape[CHANNELS], "store": 0}[fusion.sink] if bits else 0
    name = " + ".join(dict.fromkeys(node.name for node in (*(bank.conv for bank in fusion.banks), fusion.output)))
    return Layer(name, fusion.first.inputs, fusion.output, emit, 4 * words, reads_half=not bits)


def _phased(conv: ops.Conv, multiple: int) -> np.ndarray:
    """The taps as `(channels, stride, taps of a phase)`, padded with zeros to a multiple."""
    stride, taps = conv.window.stride[1], conv.weights[:, 0, :, 0]
    padded = np.pad(taps, ((0, 0), (0, round_up(taps.shape[1], stride * multiple) - taps.shape[1])))
    return padded.reshape(len(taps), -1, stride).transpose(0, 2, 1)


def _segmented(conv: ops.Conv) -> np.ndarray:
    """`(channels, stride, segments, taps)`, in the fewest segments whose sums cannot leave their fields."""
    steps = _phased(conv, 4).shape[-1] // 4
    segments = math.ceil(steps / _MAX_STEPS)
    while True:
        length = 4 * math.ceil(steps / segments)
        phased = _phased(conv, length)
        taps = phased.reshape(*phased.shape[:2], -1, length)
        if 128 * np.abs(taps.astype(np.int32)).sum(-1).max() < _FIELD_OFFSET:
            return taps
        segments += 1


def _int8_words(conv: ops.Conv, tile: int) -> int:
    _, stride, segments, taps = _segmented(conv).shape
    blocks = math.ceil((tile + 1) / 6)
    return 6 * blocks + taps // 2 + stride * (3 * blocks + segments * taps // 2)


def _int16_taps(conv: ops.Conv) -> np.ndarray:
    """`(channels, stride, taps)`, padded with at least one zero to whole turns of the inner loop."""
    phased = _phased(conv, 1)
    length = phased.shape[-1]
    return np.pad(phased, ((0, 0), (0, 0), (0, round_up(length + 1, _INT16_TURN_TAPS) - length)))


def _int16_words(conv: ops.Conv, tile: int) -> int:
    _, stride, taps = _int16_taps(conv).shape
    sums = round_up(tile, 6)
    return sums + taps + stride * (sums + taps) // 2


def _float_words(conv: ops.Conv, tile: int) -> int:
    return 2 * (round_up(tile, 8) + _phased(conv, 4).shape[-1])


def _sink_weights(fusion: Fusion) -> list[np.ndarray]:
    sink = fusion.summing
    if sink is None:
        return [np.full(fusion.output.shape[CHANNELS], 1 / fusion.first.shape[TIME], np.float32)]
    if fusion.sink == "total":
        return [sink.weights[:, 0, 0, 0]]
    return [sink.weights.ravel()[own] for own in ops.channel_ranges(tuple(bank.conv for bank in fusion.banks))]


def _int8_params(fusion: Fusion, site: Site) -> dict[str, Any]:
    constants, sink = site.constants, fusion.summing
    banks = [_int8_bank(bank, constants) for bank in fusion.banks]
    params: dict[str, Any] = {"pad_value": fusion.first.source.zero_point}
    if sink:
        for bank, weights in zip(banks, _sink_weights(fusion), strict=True):
            bank["sink_weights"] = constants.array(weights)
        from_lowest = 128 * sink.weights.astype(np.int64).sum((1, 2, 3))
        params["sink_scalings"] = constants.structs("sm_scaling", *fixed_point.conv_scalings(sink, from_lowest))
        params["sink_range"] = fixed_point.output_range(sink)
    return params | {"banks": constants.structs("sm_bank_s8", *banks)}


def _int8_bank(bank: Bank, constants: Constants) -> dict[str, Any]:
    taps = _segmented(bank.conv)
    channels, stride, segments, length = taps.shape
    table = np.arange(256, dtype=np.uint8)
    for activation in bank.activations:
        table = fixed_point.activation_table(activation).view(np.uint8)[table]
    scalings = fixed_point.conv_scalings(bank.conv, stride * segments * _FIELD_OFFSET)
    return {
        "taps": constants.array(taps),
        "scalings": constants.structs("sm_scaling", *scalings),
        "table": constants.array(table.view(np.int8)) if bank.activations else 0,
        "range": fixed_point.output_range(bank.conv),
        "channels": channels,
        "segments": segments,
        "steps": length // 4,
        "pad": bank.conv.window.pads[1][0],
    }


def _int16_params(fusion: Fusion, site: Site) -> dict[str, Any]:
    constants, sink, banks = site.constants, fusion.output, []
    for bank in fusion.banks:
        taps = _int16_taps(bank.conv)
        banks.append(
            {
                "taps": constants.array(taps),
                "scalings": constants.structs("sm_scaling", *fixed_point.int16_conv_scalings(bank.conv)),
                "range": fixed_point.output_range(bank.conv),
                "channels": len(taps),
                "steps": taps.shape[-1] // 2,
                "pad": bank.conv.window.pads[1][0],
            }
        )
    params: dict[str, Any] = {}
    if fusion.sink != "store" and isinstance(sink, ops.Conv):
        for fields, weights in zip(banks, _sink_weights(fusion), strict=True):
            fields["sink_weights"] = constants.array(weights)
        params["sink_scalings"] = constants.structs("sm_scaling", *fixed_point.int16_conv_scalings(sink))
        params["sink_range"] = fixed_point.output_range(sink)
    return params | {"banks": constants.structs("sm_bank_s16", *banks)}


def _float_params(fusion: Fusion, site: Site) -> dict[str, Any]:
    constants, sink, banks = site.constants, fusion.summing, []
    for bank, sink_weights in zip(fusion.banks, _sink_weights(fusion), strict=True):
        conv, taps = bank.conv, _phased(bank.conv, 4)
        banks.append(
            {
                "taps": constants.floats(taps),
                "biases": constants.floats(conv.bias),
                "sink_weights": constants.floats(sink_weights),
                "slope": bank.slope,
                "channels": len(taps),
                "steps": taps.shape[-1] // 4,
                "pad": conv.window.pads[1][0],
            }
        )
    return {
        "banks": constants.structs("sm_bank_f32", *banks),
        "sink_bias": float(sink.bias[0]) if sink and fusion.sink == "mix" else 0.0,
        "sink_activation": activation_name("none" if fusion.sink == "store" else fusion.output.activation),
        "half_input": site.half_input,
    }


# By the bits of a level: the kernel's suffix, its parameters, and the words of scratch that one bank takes.
_FORMS = {
    8: ("s8", _int8_params, _int8_words),
    16: ("s16", _int16_params, _int16_words),
    None: ("f32", _float_params, _float_words),
}
