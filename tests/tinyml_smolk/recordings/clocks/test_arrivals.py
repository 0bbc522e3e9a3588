import numpy as np
import pytest

from tests.tinyml_smolk.recordings.samples import write
from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.recordings import read_recording
from tinyml_smolk.recordings.clocks.timing import fit_grid

pytestmark = pytest.mark.filterwarnings("error")


def packets(rate, size, jitter, loss, spacing=0, seconds=40):
    """The stamps and true places of the samples that arrive. `jitter` is the mean lateness, in packets."""
    random = np.random.default_rng(0)
    kept = random.random(seconds * rate // size) >= loss
    kept[:2] = kept[-2:] = True
    sent = np.flatnonzero(kept)
    arrived = np.maximum.accumulate(sent + random.exponential(jitter, len(sent))) * size / rate
    stamps = np.maximum.accumulate((arrived[:, None] + spacing * np.arange(size)).ravel())
    return stamps.round(6), (sent[:, None] * size + np.arange(size)).ravel()


def log(folder, stamps, values):
    return write(folder, ["time_s,ppg", *(f"{stamp:.6f},{value}" for stamp, value in zip(stamps, values, strict=True))])


@pytest.mark.parametrize(("rate", "size"), [(25, 4), (100, 10), (100, 25), (250, 4)])
@pytest.mark.parametrize("jitter", [0, 0.1])
@pytest.mark.parametrize("loss", [0, 0.02, 0.2])
@pytest.mark.parametrize("spacing", [0, 2e-5])
def test_each_lost_packet_is_a_gap_of_its_own_size(rate, size, jitter, loss, spacing):
    stamps, places = packets(rate, size, jitter, loss, spacing)
    for known_hz in (None, rate):
        grid = fit_grid(stamps, 1, known_hz)
        np.testing.assert_array_equal(np.arange(grid.length) if grid.places is None else grid.places, places)
        assert 1 / grid.period == pytest.approx(rate, rel=1e-3)
        assert not grid.doubt


@pytest.mark.parametrize("rate", [25, 64, 100])
def test_short_losses_inside_long_bursts_keep_the_time(rate):
    _, places = packets(rate, 10, 0, 0.05, seconds=100)
    times = places / rate
    grid = fit_grid(np.maximum.accumulate(np.ceil(times / 0.5) * 0.5 + times % 0.5 * 0.4), 1)
    assert 1 / grid.period == pytest.approx(rate, rel=0.01)
    np.testing.assert_allclose(grid.places * grid.period, times, atol=0.8)


@pytest.mark.parametrize("rate_hz", [None, 100])
def test_a_log_with_lost_packets_keeps_each_sample_at_its_time(tmp_path, rate_hz):
    stamps, places = packets(100, 10, 0.1, 0.05)
    recording = read_recording(log(tmp_path, stamps, np.sin(places / 9)), rate_hz=rate_hz)
    assert recording.rate_hz == 100
    np.testing.assert_array_equal(np.flatnonzero(~recording.missing()), places)


@pytest.mark.parametrize("rate_hz", [None, 100])
@pytest.mark.parametrize("jitter", [0.6, 2])
def test_losses_that_lateness_hides_are_warned_of(tmp_path, rate_hz, jitter):
    stamps, places = packets(100, 10, jitter, 0.02)
    with pytest.warns(SmolkWarning, match="lost packets from late ones"):
        read_recording(log(tmp_path, stamps, np.sin(places / 9)), rate_hz=rate_hz)
