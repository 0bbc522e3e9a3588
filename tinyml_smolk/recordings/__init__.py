"""Reads recordings as people have them: text tables, serial logs, arrays, WFDB and EDF."""

from tinyml_smolk.recordings.reading import read_recording
from tinyml_smolk.recordings.recording import Recording

__all__ = ["Recording", "read_recording"]
