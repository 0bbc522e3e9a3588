"""Following a heart rate from second to second, and deciding when it is known. The C version is rate_tracker.c.

The tracker is the forward filter of a hidden Markov model. Its states are the rates, and one more for "no pulse". The
network gives each rate's evidence: the logarithm of its likelihood over that of no pulse.
"""

import numpy as np

from tinyml_smolk.signal.motion_spectra import BIN_BPM, BINS, FIRST_BIN

RATES_PER_BIN = 2
RATES_BPM = BIN_BPM * (FIRST_BIN + np.arange(BINS * RATES_PER_BIN) / RATES_PER_BIN)

CHANGE_BPM = 2.2  # in a second, a change that is larger by this much is e times rarer
LOSE, FIND = 0.003, 0.02  # the chances that a pulse goes, and that one comes, in a second
# Windows overlap, so the network is trained for one in two seconds. After the first, each counts for half.
EVIDENCE_WEIGHT = 0.5
MOST_EVIDENCE = 30.0  # in either direction, which keeps every belief within a float's range
NEAR, READ, AROUND = 3, 4, 6  # rates to each side of the likeliest: 5.6, 7.5 and 11 bpm

# A belief can also grow from a faint line that the steps leave. So a rate is given only on trust, which a clear second
# earns: one with this much belief around the rate, this much evidence for it, and none of the motion's rhythms on it.
CLEAR_BELIEF, CLEAR_EVIDENCE = 0.98, 2.5
# Any other second spends one second of trust, so a pulse that was long clear is followed through the cadence.
TRUST_EARNED, MOST_TRUST = 5, 300
GIVE_BELIEF = 0.65  # near the rate
JUMP_BPM = 20.0  # a rate this far from the last believed one has no trust


def first_belief() -> np.ndarray:
    """Return the belief before any signal: even odds of a pulse, at any rate. The last state is no pulse."""
    return np.append(np.full(len(RATES_BPM), 0.5 / len(RATES_BPM)), 0.5)


def change_ratio() -> float:
    """Return how much rarer a change becomes with each rate that it spans."""
    return float(np.exp(-BIN_BPM / RATES_PER_BIN / CHANGE_BPM))


def transitions() -> np.ndarray:
    """Return the chance of going from each row's state to each column's in a second."""
    count, ratio = len(RATES_BPM), change_ratio()
    distances = np.abs(np.arange(count)[:, None] - np.arange(count))
    changes = (1 - LOSE) * (1 - ratio) / (1 + ratio) * ratio**distances
    return np.block([[changes, np.full((count, 1), LOSE)], [np.full(count, FIND / count), 1 - FIND]])


def rates_at(evidence: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Read each window's rate from its own evidence beside the rate `peaks`, since a belief lags behind the heart."""
    likelihoods = np.exp(_bounded(evidence)) * _within(READ, peaks)
    return likelihoods @ RATES_BPM / likelihoods.sum(1)


def track_rates(evidence: np.ndarray, rhythms: np.ndarray) -> np.ndarray:
    """Return a rate in bpm for each second of one run, or 0 where it is not known.

    `evidence` is the network's output `(seconds, rates)`, and `rhythms` is `motion_rhythms` of its input.
    """
    beliefs = _beliefs(evidence)
    seconds, peaks = np.arange(len(beliefs)), beliefs.argmax(1)
    rates = rates_at(evidence, peaks)
    near, around = ((beliefs * _within(each_side, peaks)).sum(1) for each_side in (NEAR, AROUND))
    bins = np.rint(rates / BIN_BPM - FIRST_BIN).astype(int).clip(max=BINS - 1)
    clear = (around > CLEAR_BELIEF) & (evidence[seconds, peaks] > CLEAR_EVIDENCE) & ~rhythms[seconds, bins]
    known = near > GIVE_BELIEF
    trust, last_believed = 0, 0.0
    for second, rate in enumerate(rates):
        if known[second]:
            trust = 0 if abs(rate - last_believed) > JUMP_BPM else trust
            last_believed = rate
        trust = min(trust + TRUST_EARNED, MOST_TRUST) if clear[second] else max(trust - 1, 0)
        known[second] &= trust > 0
    return rates * known


def _beliefs(evidence: np.ndarray) -> np.ndarray:
    weighted = np.pad(_bounded(evidence), ((0, 0), (0, 1)))
    weighted[1:] *= EVIDENCE_WEIGHT
    beliefs = np.exp(weighted)
    belief, step = first_belief(), transitions()
    for row in beliefs:
        row *= belief @ step
        row /= row.sum()
        belief = row
    return beliefs[:, :-1]


def _bounded(evidence: np.ndarray) -> np.ndarray:
    return evidence.astype(float).clip(-MOST_EVIDENCE, MOST_EVIDENCE)


def _within(each_side: int, peaks: np.ndarray) -> np.ndarray:
    return np.abs(np.arange(len(RATES_BPM)) - peaks[:, None]) <= each_side
