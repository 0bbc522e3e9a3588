"""Opens a path with the reader that it needs."""

import contextlib
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePosixPath

from tinyml_smolk.errors import InputError, first_line
from tinyml_smolk.recordings.formats import devices
from tinyml_smolk.recordings.formats.arrays import open_mat, open_npy, open_npz
from tinyml_smolk.recordings.formats.clinical import open_edf, open_wfdb, without_odd_date
from tinyml_smolk.recordings.formats.decoding import text_blocks
from tinyml_smolk.recordings.formats.json_files import open_json
from tinyml_smolk.recordings.formats.text import open_text
from tinyml_smolk.recordings.formats.unpacking import is_packed, unpack
from tinyml_smolk.recordings.source import Source, require_small_file

_READERS: dict[str, Callable[[Path], Source]] = {
    ".npy": open_npy,
    ".npz": open_npz,
    ".mat": open_mat,
    ".hea": open_wfdb,
    ".edf": open_edf,
    ".bdf": open_edf,
}
_SUFFIXES = (*_READERS, ".csv", ".tsv", ".txt", ".log", ".json", ".jsonl", ".ndjson", ".xlsx", ".gz", ".zip")
_ABOUT_THE_DATA = re.compile(r"(readme|licen[cs]e|notes?|(.*_)?info|meta(data)?|sha\d+sums)", re.I)


def locate(path: Path) -> tuple[Path, str]:
    """Return the file to open, and the member or sheet that the path names inside it, as in export.zip/BVP.csv."""
    if path.is_dir():
        names = [file.name for file in path.iterdir() if file.is_file()]
        return path / only_recording(f"The folder {path}", names), ""
    headers = [path.with_name(path.name + ".hea")] if not path.exists() else []
    headers += [path.with_suffix(".hea")] if path.suffix.lower() in (".dat", ".mat") else []
    path = next((header for header in headers if header.is_file()), path)
    if path.is_file():
        return path, ""
    if archive := next((parent for parent in path.parents if parent.is_file() and is_packed(parent)), None):
        return archive, path.relative_to(archive).as_posix()
    raise InputError(f"There is no file {path}.", "Check the path.")


def only_recording(holder: str, names: Sequence[str], prefix: str = "") -> str:
    """Find the one recording among the files of a folder or an archive."""
    files = [file for file in map(PurePosixPath, sorted(names)) if not any(part[0] == "." for part in file.parts)]
    known = [file for file in files if file.suffix.lower() in _SUFFIXES]
    known = [f for f in known if f.suffix.lower() == ".hea" or f.with_suffix(".hea") not in files]
    found = [file for file in files if file.name.lower() == "bvp.csv"]
    found = found or [file for file in known if not _ABOUT_THE_DATA.fullmatch(file.stem)] or known
    found = found or (files if prefix else [])
    if len(found) != 1:
        listed = ", ".join(f"{prefix}{file}" for file in found[:10]) + (", ..." if len(found) > 10 else "")
        cure = f"Name one: {listed}." if found else "Name a file, or an Empatica folder with BVP.csv."
        raise InputError(f"{holder} holds {len(found) or 'no'} recordings.", cure)
    return str(found[0])


@contextlib.contextmanager
def opened(path: Path) -> Iterator[tuple[Path, Source]]:
    """Yield the name to show for a recording, and its columns, which can be loaded until the block ends."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(reading(path))
        shown, inside = locate(path)
        require_small_file(shown)
        file, wrappers = shown, list[str]()
        if is_packed(file):
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="smolk-")))
            file, shown, wrappers = unpack(file, inside, scratch, only_recording)
        if file.suffix.lower() == ".hea":
            file = without_odd_date(file, Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="smolk-"))))
        if file != shown:
            stack.enter_context(_speaking_of(shown, file))
        source = _READERS.get(file.suffix.lower(), _open_any_text)(file)
        source.format = " in ".join([source.format, *wrappers[::-1]])
        yield shown, source


def _open_any_text(path: Path) -> Source:
    source = open_json(path)
    if source is None:
        lines = next(text_blocks(path), "").split("\n")[:-1]
        source = next(filter(None, (read(path, lines) for read in devices.READERS)), None) or open_text(path, lines)
    for describe in devices.DESCRIBERS:
        describe(source)
    return source


@contextlib.contextmanager
def _speaking_of(shown: Path, temporary: Path) -> Iterator[None]:
    """Make errors and warnings name the user's file, not the copy that is read."""
    caught: list[warnings.WarningMessage] | None = []
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    except InputError as error:
        raise InputError(error.cause.replace(str(temporary), str(shown)), error.cure) from error
    finally:
        for warning in caught or []:
            warnings.warn(str(warning.message).replace(str(temporary), str(shown)), warning.category, stacklevel=2)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn what the file system and the formats' libraries raise into one line."""
    try:
        yield
    except (InputError, Warning):
        raise
    except OSError as error:
        raise InputError(
            f"Cannot read {path} ({first_line(error)}).", "Check that it is whole and readable."
        ) from error
    except Exception as error:  # each library has errors of its own, with no common base
        raise InputError(
            f"{path} is damaged or not what its name says ({first_line(error)}).", "Save or copy it again."
        ) from error
