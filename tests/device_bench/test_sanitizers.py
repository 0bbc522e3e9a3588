"""Random bytes and hostile frames, sent to the core under AddressSanitizer and UndefinedBehaviorSanitizer."""

import random
import shutil
import struct
import subprocess
import zlib
from pathlib import Path

import pytest

from device_bench.protocol import REPLY, Decoder, Kind, Message, encode
from tests.device_bench.toys import PPG
from tinyml_smolk.spec import SignalSpec

SANITIZE = ("-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all", "-g")
EDGES = (0, 1, 2, 3, 4, 59, 60, 319, 320, 321, 511, 512, 513, 2**30, 2**31, 2**32 - 4, 2**32 - 1)


@pytest.fixture(scope="module")
def compiler(tmp_path_factory):
    program = tmp_path_factory.mktemp("cc") / "empty"
    source = b"int main(void) { return 0; }"
    command = ["cc", *SANITIZE, "-xc", "-", "-o", program]
    if not shutil.which("cc") or subprocess.run(command, input=source, capture_output=True).returncode:
        pytest.skip("needs a C compiler with the sanitizers")
    return "cc"


def traffic(rng, spec):
    def frame(kind, payload=b"", sequence=None):
        return encode(Message(kind, rng.randrange(4) if sequence is None else sequence, payload))

    def edges(count):
        return struct.pack(f"<{count}I", *rng.choices(EDGES, k=count))

    for _ in range(12):
        yield from (frame(Kind.LOAD, edges(1) + rng.randbytes(4 * rng.randrange(80))) for _ in range(30))
        # A whole window of arbitrary bits, NaN and infinity among them, so that later requests get past the guards.
        window = rng.randbytes(4 * spec.window)
        yield from (frame(Kind.LOAD, struct.pack("<I", i // 4) + window[i : i + 64]) for i in range(0, len(window), 64))
        yield frame(Kind.PREPARE, struct.pack("<II", 0, zlib.crc32(window)))
        for step in (Kind.RUN, Kind.START):
            yield from (frame(Kind.READ, bytes([rng.randrange(5)]) + edges(2)) for _ in range(60))
            yield frame(step, b"\1")
        yield rng.randbytes(rng.choice([10_000, 60_000]))  # long enough for it to start working alone
        for _ in range(150):
            sound = frame(rng.randrange(12), rng.choice([edges(2), rng.randbytes(rng.randrange(340))]))
            yield rng.choice([sound, sound, sound[: rng.randrange(len(sound))], b"\xff" * rng.randrange(700)])
    yield frame(Kind.ECHO, b"still here", 99) + bytes(200)


@pytest.mark.parametrize(
    ("spec", "dtype"),
    [(PPG, "float32"), (SignalSpec("classification", 64.0, 60, spectrum=True, classes=("a", "b")), "int8")],
    ids=["segmenter", "classifier"],
)
def test_no_input_upsets_the_core(toy, compiler, tmp_path, spec, dtype):
    source, program = toy(spec, dtype=dtype).sketch_path / "src", tmp_path / "firmware"
    files = [*source.rglob("*.c"), Path(__file__).with_name("desktop_port.c")]
    warnings = ("-Wall", "-Wextra", "-Werror")
    subprocess.run(
        [compiler, *SANITIZE, *warnings, "-DSM_ENGINE_TFLM=0", f"-I{source}", *files, "-lm", "-o", program], check=True
    )

    sent = b"".join(traffic(random.Random(0), spec))
    run = subprocess.run(
        [program], input=sent, capture_output=True, timeout=120, env={"ASAN_OPTIONS": "detect_leaks=0"}
    )
    assert (run.returncode, run.stderr.decode()) == (0, "")
    replies = Decoder().feed(run.stdout)
    assert Message(Kind.ECHO | REPLY, 99, b"still here") in replies
    reached = {Kind.RUN | REPLY, Kind.READ | REPLY, Kind.ERROR} | ({Kind.VERDICTS} if spec is PPG else set())
    assert reached <= {reply.kind for reply in replies}
