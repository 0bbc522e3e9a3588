import tomllib

import pytest
from packaging.specifiers import SpecifierSet

from scripts.check_system import PYTHONS, refusal


@pytest.mark.parametrize(
    ("system", "machine"), [("linux", "x86_64"), ("linux", "aarch64"), ("win32", "AMD64"), ("darwin", "arm64")]
)
def test_systems_with_every_dependency_are_accepted(system, machine):
    assert [refusal(python, system, machine) for python in PYTHONS] == [None] * 3


@pytest.mark.parametrize(
    ("python", "system", "machine", "words"),
    [
        ((3, 14), "linux", "x86_64", "this is 3.14"),
        ((3, 10), "win32", "AMD64", "py -3.11"),
        ((3, 11), "darwin", "x86_64", "Apple silicon"),
        ((3, 12), "win32", "ARM64", "win32 on ARM64"),
        ((3, 11), "linux", "armv7l", "armv7l"),
    ],
)
def test_others_are_refused_with_the_cure(python, system, machine, words):
    assert words in refusal(python, system, machine)


def test_pip_allows_the_same_pythons(request):
    project = tomllib.loads((request.config.rootpath / "pyproject.toml").read_text())["project"]
    allowed = SpecifierSet(project["requires-python"])
    assert tuple((3, minor) for minor in range(8, 20) if f"3.{minor}.0" in allowed) == PYTHONS
