"""No reader of HDF5 follows a file into another."""

import h5py
import numpy as np
import pytest

from tinyml_smolk.datasets.ecg import code15
from tinyml_smolk.errors import InputError
from tinyml_smolk.recordings import read_recording

WAYS = ["link", "storage", "virtual"]


def point_outside(file, name, shape, way, folder):
    with h5py.File(other := folder / "other.h5", "w") as target:
        target["values"] = np.ones(shape, np.float32)
    if way == "link":
        file[name] = h5py.ExternalLink(other, "values")
    elif way == "storage":
        file.create_dataset(name, shape, "f4", external=[(str(other), 0, h5py.h5f.UNLIMITED)])
    else:
        layout = h5py.VirtualLayout(shape, "f4")
        layout[:] = h5py.VirtualSource(other, "values", shape)
        file.create_virtual_dataset(name, layout)


@pytest.mark.parametrize("way", WAYS)
def test_a_mat_file_cannot_take_its_signal_from_another_file(way, tmp_path):
    with h5py.File(path := tmp_path / "signal.mat", "w", userblock_size=512) as file:
        file["fs"] = [[100.0]]
        point_outside(file, "ppg", (1, 400), way, tmp_path)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    with pytest.raises(InputError, match="refers to another file or a plug-in, at ppg"):
        read_recording(path)


@pytest.mark.parametrize("way", WAYS)
def test_nor_can_a_data_set(way, tmp_path):
    with h5py.File(path := tmp_path / "exams.hdf5", "w") as file:
        file["exam_id"] = [7]
        point_outside(file, "tracings", (1, 16, 12), way, tmp_path)
    places, unreadable = code15.index_exams(tmp_path)
    assert not places and "refers to another file" in unreadable[path.name]
    with pytest.raises(InputError, match="refers to another file"):
        code15.read_exam(path, 0, channels=["I"])
