"""Each assembly loop against its reference implementation in C, on the emulated Cortex-M4."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from device_bench.boards.virtual.build import GCC, build_program
from device_bench.boards.virtual.machine import Machine
from exporters.backends.firmware.sketch import firmware_root

FIR, FIR_ADD, DOT, WEIGH, FIR_FLOAT, WEIGH_FLOAT, WEIGH_HALF, READ_FLOAT, READ_HALF, BLOCK = range(10)
FIELD, OFFSET = 1 << 21, 1 << 20
seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)


@pytest.fixture(scope="module", params=["clang", "gcc"])
def run_both(request):
    if request.param == "gcc" and not shutil.which(GCC):
        pytest.skip(f"{GCC} is not installed")
    root = firmware_root() / "src"
    sources = [Path(__file__).with_name("run_rows.c"), *(root / "engines/native").glob("rows_*")]
    machine = Machine(build_program(sorted(sources), root, request.param))

    def run(loop, counts, first, second, sums):
        parts = (np.array([loop, *counts], np.int32), 16), (first, 4096), (second, 1024), (sums, 1024)
        machine.received += b"".join(values.tobytes().ljust(size, b"\0") for values, size in parts)
        machine.run(10, until_sent=2048)
        rows = np.frombuffer(bytes(machine.sent), sums.dtype).reshape(2, 256)
        machine.sent.clear()
        return rows

    return run


def int8s(random, count):
    return random.integers(-128, 128, count).astype(np.int8)


def run_fir(run_both, loop, x, taps, blocks, before):
    x, taps = x.astype(np.int32), taps.astype(np.int32)
    packed = (x[::2] + x[1::2] * FIELD, taps[1::2] + taps[::2] * FIELD)
    tuned, reference = run_both(loop, (blocks, len(taps) // 4, 0), *packed, before)
    expected = before.copy()
    expected[1 : 6 * blocks] *= loop == FIR_ADD
    expected[1 : 6 * blocks] += OFFSET + np.correlate(x, taps)[: 6 * blocks - 1]
    assert tuned[1:].tolist() == reference[1:].tolist() == expected[1:].tolist()


@given(seeds, st.sampled_from([FIR, FIR_ADD]), st.integers(1, 40), st.integers(1, 32))
def test_packed_filter(run_both, random, loop, blocks, steps):
    limit = min(127, 8191 // (4 * steps))
    taps, before = random.integers(-limit, limit + 1, 4 * steps), random.integers(-1e6, 1e6, 256).astype(np.int32)
    run_fir(run_both, loop, int8s(random, 6 * blocks + 4 * steps), taps, blocks, before)


@pytest.mark.parametrize("sample", [-128, 127])
@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("places", [slice(0, 65), slice(0, 128, 2), slice(1, 128, 2)])
def test_packed_filter_at_the_edge_of_its_fields(run_both, sample, sign, places):
    taps = np.zeros(128, int)
    taps[places] = 127
    taps[np.flatnonzero(taps)[-1]] -= max(0, taps.sum() - 8191)
    run_fir(run_both, FIR, np.full(152, sample), sign * taps, 4, np.zeros(256, np.int32))


@given(seeds, st.integers(1, 12), st.integers(1, 61), st.integers(1, 40))
def test_smlad_dot_products(run_both, random, quads, stride, words):
    rows, weights = int8s(random, 4096), int8s(random, 4 * words)
    tuned, reference = run_both(DOT, (quads, stride, words), rows, weights, np.zeros(256, np.int32))
    expected = np.correlate(rows.astype(int), weights.astype(int))[::stride][: 4 * quads]
    assert tuned.tolist() == reference.tolist() == np.pad(expected, (0, 256 - 4 * quads)).tolist()


@given(seeds, st.integers(1, 6), st.integers(1, 10))
def test_smlad_block_of_patches_and_filters(run_both, random, pairs, steps):
    patches, weights = int8s(random, (4 * steps, 4, 2)).astype(np.int16), int8s(random, (pairs, 4 * steps, 2, 2))
    weights = weights.clip(-127, 127).astype(np.int16)
    paired = weights[..., 0] + 256 * weights[..., 1]
    tuned, reference = run_both(BLOCK, (pairs, steps, 0), patches, paired, np.zeros(256, np.int32))
    expected = np.einsum("kpt,nktf->nfp", patches.astype(int), weights.astype(int)).ravel()
    assert tuned.tolist() == reference.tolist() == np.pad(expected, (0, 256 - 8 * pairs)).tolist()


@given(seeds, st.integers(1, 20), st.integers(0, 9), st.integers(1, 15))
def test_smlad_row_mix(run_both, random, quads, spare, pairs):
    rows, weights = int8s(random, (2 * pairs, 4 * quads + spare)), int8s(random, 2 * pairs).astype(np.int16)
    tuned, reference = run_both(WEIGH, (quads, rows.shape[1], pairs), rows, weights, np.zeros(256, np.int32))
    expected = (weights.astype(int) @ rows)[: 4 * quads]
    assert tuned.tolist() == reference.tolist() == np.pad(expected, (0, 256 - 4 * quads)).tolist()


@given(seeds, st.integers(1, 20), st.integers(1, 50))
def test_float_filter(run_both, random, blocks, steps):
    x, taps, before = (random.normal(size=size).astype(np.float32) for size in (1024, 4 * steps, 256))
    expected = before + np.pad(np.correlate(x, taps)[: 8 * blocks], (0, 256 - 8 * blocks))
    for row in run_both(FIR_FLOAT, (blocks, steps, 0), x, taps, before):
        np.testing.assert_allclose(row, expected, atol=1e-4)


@given(seeds, st.booleans(), st.integers(1, 8), st.integers(0, 4), st.integers(1, 14))
def test_float_row_mix(run_both, random, half, blocks, spare, count):
    rows = random.normal(size=(count, 8 * blocks + 2 * spare)).astype(np.float16 if half else np.float32)
    terms, counts = random.normal(size=1 + count).astype(np.float32), (blocks, rows.shape[1], count)
    tuned, reference = run_both(WEIGH_HALF if half else WEIGH_FLOAT, counts, rows, terms, np.zeros(256, np.float32))
    expected = (terms[0] + terms[1:] @ rows)[: 8 * blocks]
    assert tuned.tolist() == reference.tolist()
    np.testing.assert_allclose(tuned, np.pad(expected, (0, 256 - 8 * blocks)), atol=1e-5)


@given(seeds, st.booleans(), st.integers(1, 20), st.integers(0, 50))
def test_strided_read(run_both, random, half, stride, count):
    values, before = random.normal(size=1024).astype(np.float16 if half else np.float32), np.ones(256, np.float32)
    tuned, reference = run_both(READ_HALF if half else READ_FLOAT, (stride, count, 0), values, before, before)
    assert tuned.tolist() == reference.tolist() == [*values[::stride][:count].tolist(), *before[count:]]
