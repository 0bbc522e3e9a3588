"""Programs written against a release's C and C++ headers still build against today's."""

import json
import re
import tarfile
from pathlib import Path

import pytest

from tests.arduino.library.building import execute, program
from tests.released import c_surface

HERE = Path(__file__).parent
PROMISED = {path.stem: json.loads(path.read_text()).get("headers") for path in HERE.glob("*.json")}
WITH_HEADERS = sorted(release for release, headers in PROMISED.items() if headers)


def built(bundle, headers, path):
    source = f"#include <ppg_small.h>\n{c_surface.program_that_relies_on(headers)}"
    path.write_text(re.sub(r"\bSM_", "PPG_SMALL_", re.sub(r"\bsm_", "ppg_small_", source)))
    return program(path, bundle.library_path)


def test_there_are_headers_to_test():
    assert WITH_HEADERS


@pytest.mark.parametrize("release", WITH_HEADERS)
def test_the_library_declares_all_that_it_did(bundle_of, tmp_path, release):
    assert execute(built(bundle_of("ppg-small"), PROMISED[release], tmp_path / "promise.c")).returncode == 0


@pytest.mark.parametrize(
    "change",
    [
        {"declarations": ["void sm_skip(sm_state *state, float count)"]},
        {"declarations": ["void sm_never(void)"]},
        {"structs": {"sm_sensor": "float gain, zero;"}},
        {"constants": {"SM_WAITING": "-9"}},
        {"macros": ["SM_NEVER"]},
    ],
    ids=str,
)
def test_a_changed_declaration_is_noticed(bundle_of, tmp_path, change):
    with pytest.raises(AssertionError, match="error"):
        built(bundle_of("ppg-small"), PROMISED[WITH_HEADERS[0]] | change, tmp_path / "promise.c")


@pytest.mark.parametrize("release", WITH_HEADERS)
def test_the_released_desktop_example_gives_the_labels_that_it_did(bundle_of, tmp_path, release):
    with tarfile.open(HERE / f"{release}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    rows = (tmp_path / "recording.csv").read_text().splitlines()
    (tmp_path / "ppg.csv").write_text("\n".join(row.split(",")[1] for row in rows))
    example = tmp_path / "int8/library/examples/desktop/main.c"
    then, today = (
        [row.split(",")[2] for row in execute(program(example, library), tmp_path / "ppg.csv").stdout.splitlines()]
        for library in (tmp_path / "int8/library", bundle_of("ppg-small").library_path)
    )
    assert {"clean", "artifact"} <= set(then)
    assert sum(old == new for old, new in zip(then, today, strict=True)) > 0.97 * len(then)


@pytest.mark.parametrize("release", WITH_HEADERS)
def test_the_resolver_keeps_its_names(release):
    promised = PROMISED[release]["resolver"]
    assert promised
    assert set(promised) <= set(c_surface.describe_headers(HERE.parents[1])["resolver"])
