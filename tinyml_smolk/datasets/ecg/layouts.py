"""What each published layout holds: its records, their patients and their statements. No signal is read here."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from tinyml_smolk.datasets.ecg import code15, splits, tables
from tinyml_smolk.datasets.ecg_labels import PTBXL_STATEMENTS, SNOMED_STATEMENTS
from tinyml_smolk.errors import InputError
from tinyml_smolk.progress import note
from tinyml_smolk.recordings import Recording, read_recording
from tinyml_smolk.recordings.formats.opening import reading

PTBXL_TABLE, CODE15_TABLE = "ptbxl_database.csv", "exams.csv"

_CINC_STATEMENTS = {"N": {"NORM"}, "A": {"AFIB"}, "O": set[str]()}
_CINC_NOISY = "~"
_CODE15_STATEMENTS = {
    "1dAVb": "1AVB",
    "RBBB": "CRBBB",
    "LBBB": "CLBBB",
    "SB": "SBRAD",
    "ST": "STACH",
    "AF": "AFIB",
    "normal_ecg": "NORM",
}
_DIAGNOSES = re.compile(rb"^\s*#\s*Dx\s*:(.*)", re.IGNORECASE | re.MULTILINE)
_SCP_CODE = re.compile(r"""['"\u2018\u201c]([^'"\u2019\u201d]+)['"\u2019\u201d]\s*:""")


@dataclass(frozen=True)
class Record:
    name: str
    group: str  # the patient where the set says, and else the record
    statements: frozenset[str] | None  # None if the set has no labels
    read: Callable[..., Recording] = field(compare=False)  # takes `channels=`
    fold: int | None = None  # PTB-XL's own

    @property
    def position(self) -> float:
        return splits.position(self.group) if self.fold is None else splits.published_position(self.fold)


@dataclass
class Listing:
    layout: str
    records: list[Record] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)  # the reason for each name

    def gather(self, makers: Iterable[tuple[str, Callable[[], Record]]]) -> "Listing":
        """Add the record that each maker returns, or else the reason why not under the maker's name."""
        found: dict[str, Record] = {}
        for name, make in makers:
            try:
                record = make()
            except InputError as error:
                self.skipped[name] = error.cause
                continue
            if found.setdefault(record.name, record) != record:
                self.skipped[record.name] = "it is listed twice, with different labels."
        self.records = [found[name] for name in sorted(found) if name not in self.skipped]
        return self


def is_ecg_folder(path: Path) -> bool:
    """Whether this is a set of records. A folder with one unlabelled record is a recording instead."""
    if (path / PTBXL_TABLE).is_file() or (path / CODE15_TABLE).is_file():
        return True
    headers = _headers(path)
    first, second = next(headers, None), next(headers, None)
    return first is not None and bool(second or _cinc_table(path) or _diagnoses(first) is not None)


def list_records(folder: Path) -> Listing:
    if (folder / PTBXL_TABLE).is_file():
        return _ptbxl(folder)
    if (folder / CODE15_TABLE).is_file():
        return _code15(folder)
    headers = sorted(_headers(folder))
    table = _cinc_table(folder)
    return _cinc(table, headers) if table else _wfdb(folder, headers)


def _headers(folder: Path) -> Iterator[Path]:
    # Archives made on a Mac leave a hidden file beside every file.
    return (path for path in folder.rglob("*.hea") if not path.name.startswith("."))


def _cinc_table(folder: Path) -> Path | None:
    """REFERENCE.csv, or else the newest of the numbered revisions."""
    candidates = [folder / "REFERENCE.csv", *sorted(folder.glob("REFERENCE-v[0-9].csv"), reverse=True)]
    return next((path for path in candidates if path.is_file()), None)


def _cinc(table: Path, headers: Sequence[Path]) -> Listing:
    paths = {header.stem.upper(): header for header in headers}
    rows = []
    for line, cells in tables.read_rows(table):
        # A spreadsheet may have added or swapped columns, or put titles above the records.
        names = [Path(cell).stem.upper() for cell in cells]
        first = next((place for place, name in enumerate(names) if name in paths), 0)
        label = "".join(cells[first + 1 : first + 2] or cells[first - 1 : first]).upper()
        if names[first] in paths or label in _CINC_STATEMENTS:
            rows.append((line, names[first], label))

    def record(line: int, name: str, label: str) -> Record:
        if name not in paths:
            raise InputError(f"{table.name} lists it, but there is no {name}.hea.")
        if label not in _CINC_STATEMENTS:
            raise InputError(f"its label on line {line} of {table.name} is {label!r}, not N, A, O or ~.")
        return _wfdb_record(paths[name].stem, paths[name], frozenset(_CINC_STATEMENTS[label]))

    usable = [row for row in rows if row[2] != _CINC_NOISY]
    if len(usable) < len(rows):
        note(f"Left out {len(rows) - len(usable):,} records that {table.name} calls noisy.")
    unlisted = sorted(paths.keys() - {name for _, name, _ in rows})
    listing = Listing("cinc2017", skipped={paths[name].stem: f"{table.name} has no label for it." for name in unlisted})
    return listing.gather((row[1], functools.partial(record, *row)) for row in usable)


def _wfdb(folder: Path, headers: Sequence[Path]) -> Listing:
    """Chapman and Ningbo, and any other records with SNOMED codes on a `#Dx:` line; or records without labels."""
    diagnoses = {header: _diagnoses(header) for header in headers}
    labelled = any(statements is not None for statements in diagnoses.values())
    unique = len({header.stem for header in headers}) == len(headers)
    names = {h: h.stem if unique else h.relative_to(folder).with_suffix("").as_posix() for h in headers}

    def record(header: Path) -> Record:
        if labelled and not diagnoses[header]:
            raise InputError("its header has no #Dx line with codes.")
        return _wfdb_record(names[header], header, diagnoses[header])

    listing = Listing("snomed" if labelled else "unlabelled")
    return listing.gather((names[header], functools.partial(record, header)) for header in headers)


def _diagnoses(header: Path) -> frozenset[str] | None:
    try:
        line = _DIAGNOSES.search(header.read_bytes())
    except OSError:
        return None  # reported with the record's other faults
    if line is None:
        return None
    codes = re.findall(r"\d+", line[1].decode("latin-1"))
    return frozenset(codes + [SNOMED_STATEMENTS[code] for code in codes if code in SNOMED_STATEMENTS])


def _wfdb_record(name: str, header: Path, statements: frozenset[str] | None) -> Record:
    return Record(name, name, statements, functools.partial(read_recording, header))


def _ptbxl(folder: Path) -> Listing:
    def record(row: dict[str, str]) -> Record:
        # A statement counts by being there: rhythm statements always have a likelihood of 0.
        statements = frozenset(code.upper() for code in _SCP_CODE.findall(row["scp_codes"]))
        if not statements or statements - set(PTBXL_STATEMENTS):
            raise InputError(f"its scp_codes {row['scp_codes'][:60]!r} are not all among PTB-XL's statements.")
        fold = tables.whole_number(row, "strat_fold")
        if fold not in range(1, 11):
            raise InputError(f"its strat_fold is {fold}, not 1 to 10.")
        headers = [folder / f"{row[column]}.hea" for column in ("filename_hr", "filename_lr")]
        with reading(headers[0]):
            header = next((header for header in headers if header.is_file()), None)
        if header is None:
            raise InputError(f"there is no {row['filename_hr']}.hea.")
        name, patient = (tables.whole_number(row, column) for column in ("ecg_id", "patient_id"))
        return dataclasses.replace(_wfdb_record(str(name), header, statements), group=f"patient {patient}", fold=fold)

    columns = ("ecg_id", "patient_id", "scp_codes", "strat_fold", "filename_lr", "filename_hr")
    return Listing("ptb-xl").gather(_row_makers(folder / PTBXL_TABLE, columns, record))


def _code15(folder: Path) -> Listing:
    places, unreadable = code15.index_exams(folder)

    def record(row: dict[str, str]) -> Record:
        exam, patient = (tables.whole_number(row, column) for column in ("exam_id", "patient_id"))
        if exam not in places:
            raise InputError("no .hdf5 file in the folder holds it.")
        statements = frozenset(code for column, code in _CODE15_STATEMENTS.items() if tables.flag(row, column))
        return Record(str(exam), f"patient {patient}", statements, functools.partial(code15.read_exam, *places[exam]))

    columns = ("exam_id", "patient_id", *_CODE15_STATEMENTS)
    listing = Listing("code-15", skipped=unreadable).gather(_row_makers(folder / CODE15_TABLE, columns, record))
    # ECGencode's paper calls every exam of a patient positive if any one of them shows AF.
    related = {entry.group for entry in listing.records if "AFIB" in (entry.statements or ())}
    listing.records = [
        dataclasses.replace(entry, statements=frozenset({"AF-RELATED", *(entry.statements or ())}))
        if entry.group in related
        else entry
        for entry in listing.records
    ]
    return listing


def _row_makers(
    table: Path, columns: Sequence[str], record: Callable[[dict[str, str]], Record]
) -> Iterator[tuple[str, Callable[[], Record]]]:
    for line, row in tables.read_columns(table, columns):
        yield f"{row[columns[0]]} (line {line} of {table.name})", functools.partial(record, row)
