"""Writes that either finish or leave what was there before."""

import contextlib
import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from tinyml_smolk.errors import InputError

_SCRATCH_PREFIX = ".smolk-"
# Inside a folder that is being replaced: the new files, whole, and a list of the old ones that must go.
_UPDATE = f"{_SCRATCH_PREFIX}update"


def write_atomically(path: Path, content: bytes | str) -> None:
    path = path.resolve()
    if path.is_dir():
        raise InputError(f"{path} is a folder.", "Give a file name.")
    with _scratch(path, path.parent) as scratch:
        draft = scratch / "draft"
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)


def unused_name(path: Path) -> Path:
    """Gives the first of NAME.1.SUFFIX, NAME.2.SUFFIX and so on that is free."""
    names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def require_replaceable(path: Path, is_ours: Callable[[Path], bool]) -> None:
    """Refuse a destination that holds anything but an earlier output of the same kind."""
    finish_replacement(path)
    is_empty = path.is_dir() and all(entry.name.startswith(_SCRATCH_PREFIX) for entry in path.iterdir())
    if path.exists() and not (is_empty or (path.is_dir() and is_ours(path))):
        raise InputError(f"{path} exists and was not made by this command.", "Choose a new or empty folder.")


@contextlib.contextmanager
def replace_folder(path: Path, is_ours: Callable[[Path], bool], ours: Collection[str] = ()) -> Iterator[Path]:
    """Yield an empty folder whose content becomes that of `path` if the block ends without an error.

    A folder that exists stays the same folder, since a shell or an IDE may be in it, and keeps what the user added at
    its top. `ours` names optional outputs, which would be stale there. One rename commits the new content; if the
    process dies while that moves into place, `finish_replacement` moves the rest.
    """
    path = path.resolve()
    require_replaceable(path, is_ours)
    exists = path.exists()
    with _scratch(path, path if exists else path.parent) as scratch:
        update = scratch / "update"
        draft = update / "new"
        draft.mkdir(parents=True)
        yield draft
        if not exists:
            draft.rename(path)
            return
        owned = {*ours, *(entry.name for entry in draft.iterdir())}
        stale = [str(old.relative_to(path)) for name in owned for old in _stale(path / name, draft / name)]
        (update / "stale.json").write_text(json.dumps(stale))
        update.rename(path / _UPDATE)
    finish_replacement(path)


def _stale(old: Path, new: Path) -> list[Path]:
    """What must go from `old` before the files of `new` can take their places."""
    if old.is_dir() and new.is_dir() and not old.is_symlink():
        return [found for entry in old.iterdir() for found in _stale(entry, new / entry.name)]
    return [old] if os.path.lexists(old) and not (old.is_file() and new.is_file()) else []


def finish_replacement(path: Path) -> None:
    """Move a committed update into place, if there is one. It can be cut short and called again."""
    update = path / _UPDATE
    if not update.is_dir():
        return
    with writing(path):
        listing = update / "stale.json"
        for old in (path / name for name in (json.loads(listing.read_text()) if listing.exists() else ())):
            if not old.parent.resolve().is_relative_to(path.resolve()) or old.name == ".." or old == path:
                continue  # the list of a folder from elsewhere must not reach outside it
            if old.is_dir() and not old.is_symlink():
                shutil.rmtree(old)
            else:
                old.unlink(missing_ok=True)
        listing.unlink(missing_ok=True)
        for new in sorted((update / "new").rglob("*")):
            place = path / new.relative_to(update / "new")
            if not place.parent.resolve().is_relative_to(path.resolve()):
                continue
            if new.is_dir():
                place.mkdir(exist_ok=True)
            else:
                new.replace(place)
        shutil.rmtree(update)


@contextlib.contextmanager
def _scratch(path: Path, folder: Path) -> Iterator[Path]:
    """A rename is atomic only within one file system, so the scratch for `path` lies in a folder close to it."""
    with writing(path):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=_SCRATCH_PREFIX, dir=folder) as scratch:
            yield Path(scratch)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns a failure of the file system into an error that names `path` and a cure."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path} ({error.strerror}).", "Check the path, its permissions and the free space."
        ) from error
