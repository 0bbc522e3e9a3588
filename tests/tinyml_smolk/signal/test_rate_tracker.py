import numpy as np

from tinyml_smolk.signal.motion_spectra import BINS
from tinyml_smolk.signal.rate_tracker import MOST_TRUST, RATES_BPM, TRUST_EARNED, track_rates


def evidence_for(bpm, height=6.0):
    return (height + 3) * np.exp(-0.5 * ((RATES_BPM - np.asarray(bpm, float)[:, None]) / 2) ** 2) - 3


def rhythms(seconds, since=None):
    return np.tile((np.arange(seconds) >= (seconds if since is None else since))[:, None], BINS)


def test_a_changing_rate_is_followed_between_the_bins():
    bpm = np.linspace(70, 130, 90)
    np.testing.assert_allclose(track_rates(evidence_for(bpm), rhythms(90))[2:], bpm[2:], atol=0.6)


def test_a_brief_rival_is_passed_over():
    evidence = evidence_for([80] * 30)
    evidence[20] = np.maximum(evidence_for([80], 2), evidence_for([160]))
    assert abs(track_rates(evidence, rhythms(30))[20] - 80) < 1


def test_no_rate_outlasts_the_pulse_by_long():
    evidence = np.vstack([evidence_for([80] * 30), np.full((30, len(RATES_BPM)), -3.0)])
    assert not track_rates(evidence, rhythms(60))[35:].any()


def test_a_faint_line_or_the_cadence_earns_no_trust():
    assert not track_rates(evidence_for([150] * 200, height=2), rhythms(200)).any()
    assert not track_rates(evidence_for([150] * 200), rhythms(200, since=0)).any()


def test_trust_carries_a_rate_through_the_cadence_until_it_is_spent():
    for clear, carried in ((10, 10 * TRUST_EARNED), (100, MOST_TRUST)):
        rates = track_rates(evidence_for([150] * 500, height=12), rhythms(500, since=clear))
        assert np.flatnonzero(rates).tolist() == list(range(clear + carried - 1))


def test_a_jump_onto_the_cadence_loses_the_trust():
    rates = track_rates(evidence_for([100] * 60 + [160] * 60), rhythms(120, since=60))
    assert rates[55] and not rates[70:].any()


def test_extreme_evidence_stays_finite():
    assert np.isfinite(track_rates(1e4 * evidence_for([60, 200, 60]), rhythms(3))).all()
