"""Small synthetic sets, written in the layouts that the publishers use."""

import csv

import h5py
import numpy as np

from tinyml_smolk.datasets.ecg_labels import LEADS
from tinyml_smolk.datasets.synthetic.ecg import RATE_HZ, synthetic_ecg_record
from tinyml_smolk.signal.conditioning import resample

CODE15_FLAGS = ("1dAVb", "RBBB", "LBBB", "SB", "ST", "AF", "normal_ecg")


def ecg(rhythm="normal", seconds=10, seed=0, rate_hz=500):
    return resample(synthetic_ecg_record(rhythm, seconds, seed), RATE_HZ, rate_hz)


def write_record(stem, millivolts, rate_hz, leads=LEADS, comment="", gain="1000/mV"):
    stem.parent.mkdir(parents=True, exist_ok=True)
    stem.with_suffix(".dat").write_bytes(np.rint(1000 * millivolts).T.astype("<i2").tobytes())
    lines = [f"{stem.name} {len(leads)} {rate_hz} {millivolts.shape[1]}"]
    lines += [f"{stem.name}.dat 16 {gain} 16 0 0 0 0 {lead}" for lead in leads]
    stem.with_suffix(".hea").write_text("\n".join([*lines, comment]))


def write_table(path, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)


def write_cinc(folder, labels="NAO~", seconds=20):
    names = [f"A{number + 1:05}" for number in range(len(labels))]
    for seed, (name, label) in enumerate(zip(names, labels, strict=True)):
        rhythm = {"N": "normal", "A": "AF"}.get(label, "other")
        write_record(folder / name, ecg(rhythm, seconds, seed, 300)[:1], 300, ["ECG"])
    write_table(folder / "REFERENCE.csv", zip(names, labels, strict=True))
    return folder


def write_chapman(folder, diagnoses):
    for seed, codes in enumerate(diagnoses):
        write_record(folder / f"WFDBRecords/01/010/JS{seed + 1:05}", ecg(seed=seed), 500, comment=f"#Dx: {codes}")
    return folder


def write_ptbxl(folder, rows, rate_hz=500):
    """`rows` hold a patient, the scp_codes and a fold."""
    table = [("ecg_id", "patient_id", "report", "scp_codes", "strat_fold", "filename_lr", "filename_hr")]
    for number, (patient, codes, fold) in enumerate(rows, 1):
        files = {100: f"records100/00000/{number:05}_lr", 500: f"records500/00000/{number:05}_hr"}
        write_record(folder / files[rate_hz], ecg(seed=number, rate_hz=rate_hz), rate_hz, [x.upper() for x in LEADS])
        table.append((number, f"{patient}.0", "sinus; a, b", codes, fold, *files.values()))
    write_table(folder / "ptbxl_database.csv", table)
    return folder


def write_code15(folder, rows):
    """`rows` hold a patient, the one flag that is true, and the seconds. Exams alternate between two files."""
    tracings = np.zeros((len(rows) + 1, 4096, 12), np.float32)
    table = [("exam_id", "age", "is_male", *CODE15_FLAGS, "patient_id", "trace_file")]
    for row, (patient, flag, seconds) in enumerate(rows):
        margin = (4096 - 400 * seconds) // 2
        tracings[row, margin:-margin] = ecg(seconds=seconds, seed=row, rate_hz=400).T if seconds else 0
        flags = [flag == name for name in CODE15_FLAGS]
        table.append((100 + row, 60, True, *flags, patient, f"exams_part{row % 2}.hdf5"))
    for part in (0, 1):
        # Rows are in no order, and each published file ends with an empty exam 0.
        chosen = list(range(part, len(rows), 2))[::-1]
        with h5py.File(folder / f"exams_part{part}.hdf5", "w") as file:
            file["exam_id"], file["tracings"] = [*(100 + row for row in chosen), 0], tracings[[*chosen, -1]]
    write_table(folder / "exams.csv", table)
    return folder
