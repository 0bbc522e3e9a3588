"""Names of leads, classes and statements, and the label that a record's statements give it.

Every set's statements are translated into PTB-XL's codes, so one model can be scored on all of them.
"""

from collections.abc import Sequence, Set

import numpy as np

from tinyml_smolk.spec import SignalSpec

LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")

NORMAL, AF, OTHER, NOT_AF = "normal", "AF", "other", "not AF"
RHYTHMS = (NORMAL, AF, OTHER)

_PTBXL_STATEMENTS = """
    NDT NST_ DIG LNGQT NORM IMI ASMI LVH LAFB ISC_ IRBBB 1AVB IVCD ISCAL CRBBB CLBBB ILMI LAO/LAE AMI ALMI ISCIN
    INJAS LMI ISCIL LPFB ISCAS INJAL ISCLA RVH ANEUR RAO/RAE EL WPW ILBBB IPLMI ISCAN IPMI SEHYP INJIN INJLA PMI
    3AVB INJIL 2AVB ABQRS PVC STD_ VCLVH QWAVE LOWT NT_ PAC LPR INVT LVOLT HVOLT TAB_ STE_ PRC(S) SR AFIB STACH
    SARRH SBRAD PACE SVARR BIGU AFLT SVTAC PSVT TRIGU
"""
PTBXL_STATEMENTS = tuple(_PTBXL_STATEMENTS.split())

SNOMED_STATEMENTS = {
    "426783006": "SR",
    "427393009": "SARRH",
    "426177001": "SBRAD",
    "427084000": "STACH",
    "164889003": "AFIB",
    "164890007": "AFLT",  # flutter, though Chapman's code table abbreviates it "AF"
    "426761007": "SVTAC",
    "284470004": "PAC",
    "17338001": "PVC",
    "427172004": "PVC",
    "251173003": "BIGU",
    "11157007": "BIGU",
    "251180001": "TRIGU",
    "10370003": "PACE",
    "270492004": "1AVB",
    "195042002": "2AVB",
    "54016002": "2AVB",
    "28189009": "2AVB",
    "27885002": "3AVB",
    "59118001": "CRBBB",
    "713427006": "CRBBB",
    "164909002": "CLBBB",
    "698252002": "IVCD",
    "74390002": "WPW",
    "164873001": "LVH",
    "89792004": "RVH",
}

_SINUS = {"NORM", "SR", "SARRH"}
_NOT_NORMAL = {
    *("AFIB", "AFLT", "SBRAD", "STACH", "SVARR", "SVTAC", "PSVT", "PACE"),  # rhythm
    *("PAC", "PVC", "PRC(S)", "BIGU", "TRIGU"),  # premature beats
    *("1AVB", "2AVB", "3AVB", "CRBBB", "CLBBB", "IVCD", "WPW"),  # conduction
}


def is_remainder(name: str) -> bool:
    """Whether this class takes the records that no other class takes."""
    return name.casefold() == OTHER or name.casefold().startswith("not ")


def has_class(statements: Set[str], name: str) -> bool:
    if name.casefold() == NORMAL:
        return bool(statements & _SINUS) and not statements & _NOT_NORMAL
    return ("AFIB" if name.upper() == AF else name.upper()) in statements


def label_of(statements: Set[str], spec: SignalSpec) -> int | list[bool] | None:
    """A flag for each class, or the index of the first class that applies; None if no class takes the record."""
    flags = [has_class(statements, name) for name in spec.classes]
    if not spec.kind.exclusive:
        return flags
    remainders = [index for index, name in enumerate(spec.classes) if is_remainder(name)]
    return flags.index(True) if any(flags) else next(iter(remainders), None)


def label_array(labels: Sequence[int | list[bool] | None], spec: SignalSpec) -> np.ndarray | None:
    """What `label_of` gave, in the form of `Windows.labels`; None unless every window has a label."""
    return None if None in labels else np.array(labels, np.int64 if spec.kind.exclusive else np.uint8)
