"""Takes a recording out of .gz, .zip and .xlsx files, in bounded space and memory."""

import gzip
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path, PurePosixPath

from tinyml_smolk.errors import InputError
from tinyml_smolk.recordings.formats.clinical import wfdb_files
from tinyml_smolk.recordings.formats.spreadsheets import is_workbook, require_short_rows, sheet_as_text

MAX_UNPACKED_BYTES = 2 * 2**30
# Signals pack 3 to 20 times. A file that grows far more is refused early, once it is larger than a flat day would be.
MAX_GROWTH = 100
FREE_BYTES = 64 * 2**20
MAX_NESTING = 3

_GZIP, _ZIP = b"\x1f\x8b", b"PK"
_CHUNK = 2**20


def _too_large(path: Path, limit: int) -> InputError:
    why = "the limit" if limit == MAX_UNPACKED_BYTES else f"and to over {MAX_GROWTH} times its packed size"
    return InputError(
        f"{path} unpacks to over {limit / 2**20:,.0f} MiB, {why}.", "Unpack it yourself, or split the recording."
    )


class _Allowance:
    """Counts the bytes that one file may still unpack to, over all its layers."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._limit = min(MAX_UNPACKED_BYTES, max(FREE_BYTES, MAX_GROWTH * path.stat().st_size))
        self._used = 0

    def require(self, size: int) -> None:
        if self._used + size > self._limit:
            raise _too_large(self._path, self._limit)

    def write(self, target: Path, chunks: Iterable[bytes]) -> Path:
        with target.open("wb") as file:
            for chunk in chunks:
                self.require(len(chunk))
                self._used += file.write(chunk)
        return target


def _magic(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


def is_packed(path: Path) -> bool:
    """Tell by content whether a file is packed, since a browser may unpack a download and keep its name."""
    start = _magic(path)
    return start[:2] == _GZIP or (start in (_ZIP + b"\x03\x04", _ZIP + b"\x05\x06") and path.suffix.lower() != ".npz")


def unpack(
    path: Path, inside: str, scratch: Path, choose: Callable[[str, Sequence[str], str], str]
) -> tuple[Path, Path, list[str]]:
    """Unpack a recording into `scratch`.

    The result is its file, the name to show for it, and its wrappers from the outside in.
    """
    allowance, file, shown = _Allowance(path), path, path
    wrappers: list[str] = []
    while is_packed(file):
        if len(wrappers) == MAX_NESTING:
            raise InputError(f"{path} is packed more than {MAX_NESTING} times over.", "Unpack it yourself.")
        folder = scratch / str(len(wrappers))
        folder.mkdir()
        if _magic(file)[:2] == _GZIP:
            name = file.stem if file.suffix.lower() == ".gz" else file.name
            if name.lower().endswith((".tar", ".tgz")):
                raise InputError(f"{shown} is a tar archive.", "Unpack it, and name the recording.")
            file = allowance.write(folder / name, _inflated(file, path))
            wrappers.append("gzip")
            continue
        with zipfile.ZipFile(file) as archive:
            if is_workbook(shown, archive):
                allowance.require(sum(entry.file_size for entry in archive.infolist()))
                require_short_rows(shown, archive)
                file = allowance.write(folder / f"{file.stem}.tsv", sheet_as_text(file, shown, inside))
                return file, shown, [*wrappers, "a spreadsheet"]
            names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
            member = next((name for name in names if inside == name or inside.startswith(name + "/")), None)
            if inside and member is None:
                names = [name for name in names if name.startswith(inside + "/") or name.endswith("/" + inside)]
            member = member or choose(str(shown / inside), names, f"{shown}/")
            inside, shown = inside[len(member) + 1 :] if inside.startswith(member) else "", shown / member.lstrip("/")
            file = _extract(archive, member, folder, allowance)
        wrappers.append("a zip archive")
    return file, shown, wrappers


def _inflated(file: Path, path: Path) -> Iterator[bytes]:
    """Yield a gzip file's content and watch its growth, since it does not state its size reliably."""
    with file.open("rb") as raw, gzip.open(raw) as packed:
        while chunk := packed.read(_CHUNK):
            if packed.tell() > (limit := max(FREE_BYTES, MAX_GROWTH * raw.tell())):
                raise _too_large(path, limit)
            yield chunk


def _extract(archive: zipfile.ZipFile, member: str, folder: Path, allowance: _Allowance) -> Path:
    """Extract a member, and with a WFDB header the files that it lists.

    Only the last part of a name is used on disk.
    """

    def copy(name: str) -> Path:
        entry = archive.getinfo(name)
        if entry.flag_bits & 1 or entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            # zipfile cannot bound the memory that the other methods take.
            raise InputError(f"{name} in the archive is encrypted or packed unusually.", "Unpack it yourself.")
        allowance.require(entry.file_size)
        with archive.open(entry) as packed:
            target = folder / PurePosixPath(name.replace("\\", "/").replace(":", "_")).name
            return allowance.write(target, iter(partial(packed.read, _CHUNK), b""))

    file = copy(member)
    if file.suffix.lower() == ".hea":
        prefix = member.removesuffix(file.name)
        beside = [name.removeprefix(prefix) for name in archive.namelist() if name.startswith(prefix)]
        with file.open(encoding="latin-1") as header:
            for name in wfdb_files(header.read(_CHUNK), beside):
                copy(prefix + name)
    return file
