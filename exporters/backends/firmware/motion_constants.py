"""The numbers of the firmware's motion spectra and rate tracker, as macros without their SM_ prefix."""

from tinyml_smolk.signal import motion_spectra, rate_tracker
from tinyml_smolk.spec import SignalSpec

_SPECTRA_NAMES = (
    *("SPAN", "FIRST_BIN", "BINS", "BIN_BPM", "PULSE_BURST", "MOTION_BURST", "CALM_G", "STILL_G", "HALF_SCALE_G"),
    *("LAGS", "LAG_STEP", "RIDGE", "LEAST_POWER", "LEAST_PEAK", "RHYTHM_SHARE", "RHYTHM_PROMINENCE", "RHYTHM_SIZE"),
)
_TRACKER_NAMES = (
    *("LOSE", "FIND", "EVIDENCE_WEIGHT", "MOST_EVIDENCE", "NEAR", "READ", "AROUND", "CLEAR_BELIEF"),
    *("CLEAR_EVIDENCE", "TRUST_EARNED", "MOST_TRUST", "GIVE_BELIEF", "JUMP_BPM"),
)
_WORK_WINDOWS = 6  # in an sm_motion_spectra: the channels, the cleaned pulse and a spare
_SMALL_STATE_BYTES = 256


def motion_macros(spec: SignalSpec) -> dict[str, int | float]:
    if not spec.kind.tracks_rate:
        return {"TRACKS_RATE": 0}
    return {
        "TRACKS_RATE": 1,
        "MOTION_SECOND": motion_spectra.RATE_HZ,
        "MOTION_ROWS": len(motion_spectra.ROWS),
        **{f"MOTION_{name}": getattr(motion_spectra, name) for name in _SPECTRA_NAMES},
        "TRACKER_CHANGE_RATIO": rate_tracker.change_ratio(),
        **{f"TRACKER_{name}": getattr(rate_tracker, name) for name in _TRACKER_NAMES},
    }


def motion_ram_bytes(spec: SignalSpec) -> int:
    """Gives an upper bound on the states of the spectra and the tracker."""
    floats = _WORK_WINDOWS * spec.window + len(rate_tracker.RATES_BPM)
    return 4 * floats + _SMALL_STATE_BYTES if spec.kind.tracks_rate else 0
