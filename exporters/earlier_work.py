"""Keeps what a user changed in a bundle or added to it, when the bundle is exported again."""

import itertools
import json
import os
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path

from exporters.bundle import checksum
from tinyml_smolk.errors import SmolkWarning

WRITTEN_FILE = "written.json"  # the checksum of each file in the bundle's folders, as the export left it
_EARLIER = "earlier"
_NAMED_FILES = 3


def keep_edits(bundle: Path, draft: Path) -> str | None:
    """Copies into `draft` the user's work that it would replace in `bundle`, and gives a sentence that says where."""
    new = {name: _checksum(draft / name) for name in _files_in_folders(draft, draft)}
    (draft / WRITTEN_FILE).write_text(json.dumps({"version": 1, "checksums": new}, indent=0), encoding="utf-8")
    written = _as_written(bundle)
    found = ((name, _checksum(bundle / name)) for name in _files_in_folders(bundle, draft))
    edited = [name for name, now in found if now is None or now not in (written.get(name), new.get(name))]
    if not edited:
        return None
    aside = _free_name(bundle, "edits")
    for name in edited:
        (draft / aside.name / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(bundle / name, draft / aside.name / name, follow_symlinks=False)
    if not written:
        return f"The bundle did not record which files were edited, so all that this export changed are now in {aside}."
    more = f" and {len(edited) - _NAMED_FILES} more" if len(edited) > _NAMED_FILES else ""
    return f"What you changed or added is now in {aside}: {', '.join(edited[:_NAMED_FILES])}{more}."


def set_reports_aside(bundle: Path) -> None:
    """Renames the reports on a model that the bundle no longer holds."""
    for report in sorted(page for page in bundle.glob("*.htm*") if page.is_file()):
        is_report = report.stem == "report" or b"tinyml-smolk" in report.read_bytes()
        if is_report and not report.name.startswith(_EARLIER):
            aside = report.rename(_free_name(bundle, report.name))
            message = f"{report} is from before this export, so it is now {aside.name}."
            warnings.warn(message, SmolkWarning, stacklevel=3)


def _files_in_folders(root: Path, draft: Path) -> Iterator[str]:
    """Lists the files and links that `root` has in those folders that the export writes."""
    for folder in sorted(root / entry.name for entry in draft.iterdir() if entry.is_dir()):
        paths = [folder] if folder.is_symlink() or folder.is_file() else sorted(folder.rglob("*"))
        yield from (path.relative_to(root).as_posix() for path in paths if path.is_symlink() or path.is_file())


def _checksum(path: Path) -> str | None:
    return None if path.is_symlink() else checksum(path.read_bytes())


def _as_written(bundle: Path) -> dict[str, str]:
    try:
        return dict(json.loads((bundle / WRITTEN_FILE).read_bytes())["checksums"])
    except (OSError, ValueError, KeyError, TypeError):  # a released bundle has no such file
        return {}


def _free_name(bundle: Path, name: str) -> Path:
    paths = (bundle / f"{_EARLIER}{number if number > 1 else ''}-{name}" for number in itertools.count(1))
    return next(path for path in paths if not os.path.lexists(path))
