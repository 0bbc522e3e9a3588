"""Opens an HDF5 file only if reading it cannot reach another file or load a plug-in."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import h5py

from tinyml_smolk.errors import InputError

# Any other filter would have HDF5 look for a plug-in, and load it.
_BUILT_IN_FILTERS = {
    h5py.h5z.FILTER_DEFLATE,
    h5py.h5z.FILTER_SHUFFLE,
    h5py.h5z.FILTER_FLETCHER32,
    h5py.h5z.FILTER_LZF,
    h5py.h5z.FILTER_SZIP,
    h5py.h5z.FILTER_NBIT,
    h5py.h5z.FILTER_SCALEOFFSET,
}


@contextlib.contextmanager
def open_hdf5(path: Path, content: BinaryIO | None = None) -> Iterator[h5py.File]:
    """Open `path`, or `content` that came from it. Links, external storage and virtual data sets are refused."""
    with h5py.File(path if content is None else content, "r") as file:
        # Links come first, since looking at what one names would follow it.
        outside = [name for name, link in _links(file).items() if not isinstance(link, h5py.HardLink)]
        outside = outside or [name for name, dataset in datasets_in(file).items() if not _is_self_contained(dataset)]
        if outside:
            raise InputError(
                f"{path} refers to another file or a plug-in, at {outside[0]}.",
                "Save it again with all its data inside, and with gzip compression or none.",
            )
        yield file


def datasets_in(file: h5py.File) -> dict[str, h5py.Dataset]:
    """Find every array of a file that `open_hdf5` opened, by its path."""
    return {name: item for name in _links(file) if isinstance(item := file[name], h5py.Dataset)}


def _links(file: h5py.File) -> dict[str, object]:
    links: dict[str, object] = {}
    file.visititems_links(links.__setitem__)
    return links


def _is_self_contained(dataset: h5py.Dataset) -> bool:
    settings = dataset.id.get_create_plist()
    filters = {settings.get_filter(index)[0] for index in range(settings.get_nfilters())}
    return not dataset.is_virtual and not dataset.external and filters <= _BUILT_IN_FILTERS
