import edfio
import h5py
import numpy as np
import pytest
import wfdb
from scipy import io

from tests.tinyml_smolk.recordings.samples import pulse, write
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.recordings import read_recording

VALUES = pulse(4)
TIMES = np.arange(400) / 100
LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1")


def save_hdf5_mat(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["data/ppg"], file["data/Fs"] = VALUES[None], [[100.0]]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_wfdb(path):
    signals = np.c_[-VALUES, VALUES]
    wfdb.wrsamp(path.stem, 100, ["mV", "NU"], ["II", "PLETH"], signals, fmt=["16", "16"], write_dir=str(path.parent))


def save_edf(path):
    ecg = edfio.EdfSignal(pulse(4, 250) * 1000, 250, label="ECG II", physical_dimension="uV")
    edfio.Edf([ecg, edfio.EdfSignal(VALUES, 100, label="Pleth")], annotations=[]).write(path)


SAVERS = {
    "columns.npy": lambda path: np.save(path, np.c_[TIMES, VALUES]),
    "rows.npy": lambda path: np.save(path, [TIMES, VALUES]),
    "fields.npy": lambda path: np.save(path, np.rec.fromarrays([VALUES, TIMES], names="ppg,time")),
    "named.npz": lambda path: np.savez(path, acc=-VALUES, PPG=VALUES, fs=100, notes={"never": "unpickled"}),
    "dated.npz": lambda path: np.savez(path, x=VALUES, when=np.arange(0, 4000, 10).astype("datetime64[ms]")),
    "plain.mat": lambda path: io.savemat(path, {"s": VALUES, "t": TIMES}),
    "struct.mat": lambda path: io.savemat(path, {"data": {"ppg": VALUES, "sample_rate": 100, "who": "x"}}),
    "hdf5.mat": save_hdf5_mat,
    "record.hea": save_wfdb,
    "record.dat": save_wfdb,
    "night.EDF": save_edf,
}


@pytest.mark.parametrize("name", SAVERS)
def test_each_format_reads_and_is_refused_when_cut_short(tmp_path, name):
    path = tmp_path / name
    SAVERS[name](path)
    recording = read_recording(path, channels=["PPG"])
    assert recording.rate_hz == 100
    np.testing.assert_allclose(recording.samples, [VALUES], atol=1e-4)
    path.write_bytes(path.read_bytes()[: 8 if name.endswith("hea") else 200])
    with pytest.raises(InputError):
        read_recording(path, channels=["PPG"])


def test_a_wfdb_record_by_its_name_or_folder(tmp_path):
    save_wfdb(tmp_path / "record")
    assert read_recording(tmp_path / "record", channels=["ECG"]).channels == ("II",)
    assert read_recording(tmp_path, column="pleth").channels == ("PLETH",)


def test_edf_channels_keep_their_own_rate_and_come_in_millivolts(tmp_path):
    save_edf(tmp_path / "a.edf")
    recording = read_recording(tmp_path / "a.edf", channels=["II"])
    assert (recording.rate_hz, recording.units) == (250, ("mV",))
    np.testing.assert_allclose(recording.samples[0], pulse(4, 250), atol=1e-4)


def test_pauses_in_a_discontinuous_edf_keep_their_place(tmp_path):
    path = tmp_path / "a.edf"
    save_edf(path)
    path.write_bytes(path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+3\x14\x14", b"+8\x14\x14"))
    assert read_recording(path, column="Pleth").gaps().tolist() == [[3, 8]]


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], object))
    with pytest.raises(InputError, match="damaged or not what"):
        read_recording(tmp_path / "a.npy", rate_hz=100)


def lead_file(folder, columns):
    rows = (",".join(f"{value:.8f}" for value in row) for row in np.transpose(list(columns.values())))
    return write(folder, [",".join(columns), *rows])


def test_leads_match_in_any_case_order_and_unit_and_limb_leads_are_derived(tmp_path):
    one, two, chest = VALUES, pulse(4, beats_hz=2), pulse(4, beats_hz=3)
    columns = {"ecg_v1 [\N{MICRO SIGN}V]": chest * 1000, "time": TIMES, "MLII (V)": two / 1000, "Lead i (mV)": one}
    recording = read_recording(lead_file(tmp_path, columns | {"AVR_mV": -(one + two) / 2}), channels=LEADS)
    expected = [one, two, two - one, -(one + two) / 2, one - two / 2, two - one / 2, chest]
    np.testing.assert_allclose(recording.samples, expected, atol=1e-4)
    assert recording.channels == LEADS


def test_absent_and_unnamed_leads(tmp_path):
    with pytest.raises(InputError, match="lacks the channels V1"):
        read_recording(lead_file(tmp_path, {"I": VALUES, "II": VALUES}), rate_hz=100, channels=LEADS)
    path = lead_file(tmp_path, {"a": VALUES, "b": -VALUES})
    with pytest.warns(SmolkWarning, match="in the order I, II"):
        read_recording(path, rate_hz=100, channels=LEADS[:2])
    listed = read_recording(path, rate_hz=100, channels=LEADS[:2], column="b,1")
    np.testing.assert_allclose(listed.samples, [-VALUES, VALUES], atol=1e-6)


def test_the_wrong_kind_of_signal_is_warned_of(tmp_path):
    with pytest.warns(SmolkWarning, match="looks like ECG, not PPG"):
        read_recording(lead_file(tmp_path, {"time": TIMES, "ECG": VALUES}), channels=["PPG"])
