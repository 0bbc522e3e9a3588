import re

from hypothesis import given
from hypothesis import strategies as st

from device_bench import protocol
from device_bench.protocol import Decoder, Kind, Message, encode
from exporters.backends.firmware.sketch import firmware_root

messages = st.builds(Message, st.integers(0, 255), st.integers(0, 65535), st.binary(max_size=protocol.MAX_PAYLOAD))


def test_a_frame_is_as_documented():
    assert encode(Message(Kind.HELLO, 7)).hex(" ") == "00 03 01 07 05 e2 25 c2 b1 00"


@given(st.lists(messages, max_size=4), st.binary(max_size=900), st.integers(1, 100))
def test_frames_survive_any_split_and_any_noise_between_them(sent, noise, piece):
    wire, decoder = noise.join(map(encode, sent)), Decoder()
    assert [m for start in range(0, len(wire), piece) for m in decoder.feed(wire[start : start + piece])] == sent


def test_no_flipped_bit_passes():
    frame = encode(Message(Kind.ECHO, 1, bytes(range(40))))
    for bit in range(8, 8 * len(frame) - 8):
        assert not Decoder().feed((int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame)))


def test_text_from_a_board_cannot_steer_a_terminal():
    assert protocol.texts(b"a\x1b[2J\n\0\xff\0") == ["a [2J ", "\ufffd"]


def test_firmware_and_host_agree_on_the_numbers():
    header = (firmware_root() / "src/firmware/protocol.h").read_text()
    numbers = {name: int(value, 0) for name, value in re.findall(r"SM_(\w+) =? ?(0x\w+|\d+)", header)}
    host = {item.name: item.value for item in (*Kind, *protocol.Refusal)}
    assert numbers == host | {"REPLY": protocol.REPLY, "MAX_PAYLOAD": 320, "PROTOCOL_VERSION": protocol.VERSION}
