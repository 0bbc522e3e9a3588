"""`bench` through a pseudo-terminal, on an emulated board that says that it is real and 25% slower."""

import pytest

from device_bench import protocol
from device_bench.bench import bench
from device_bench.board import RUN_REPLY
from device_bench.protocol import Kind, Message
from device_bench.reports.wording import summary_rows
from tests.device_bench.wires import machine_of, pseudo_terminal


def as_a_slower_real_board():
    decoder = protocol.Decoder()

    def changed(message):
        payload = message.payload
        if message.kind == Kind.HELLO | protocol.REPLY:
            payload = payload[:1] + b"\0" + payload[2:]
        elif message.kind == Kind.RUN | protocol.REPLY:
            cycles, waits, *decision, micros, stack, heap, layers = RUN_REPLY.unpack(payload)
            payload = RUN_REPLY.pack(5 * (cycles + waits) // 4, 0, *decision, 5 * micros // 4, stack, heap, layers)
        return protocol.encode(Message(message.kind, message.sequence, payload))

    return lambda data: b"".join(map(changed, decoder.feed(bytes(data))))


def test_a_real_boards_measurement_has_the_estimate_beside_it(bundle_of):
    bundle = bundle_of("ppg-live")
    with pseudo_terminal(machine_of(bundle), as_a_slower_real_board()) as port:
        result = bench(bundle, "synthetic", windows=3, port=port)
    assert not result["estimated"]
    assert result["estimate"]["error"] == pytest.approx(-0.2, abs=0.01)
    assert "% from the measurement" in dict(summary_rows(result))["virtual board's estimate"]


def test_the_virtual_board_is_not_set_beside_itself(bundle_of):
    bundle = bundle_of("ppg-live")
    assert bench(bundle, "synthetic", windows=1, port="virtual")["estimate"] is None
