import pytest

from exporters.backends.firmware.resolver import write_resolver
from tests.arduino.resolver.c_interface import compile_shared


@pytest.fixture(scope="session")
def shipped(tmp_path_factory):
    """The library's src/, as a bundle has it."""
    bundle = tmp_path_factory.mktemp("resolver")
    write_resolver(bundle)
    return bundle / "resolver" / "src"


@pytest.fixture(scope="session")
def library(shipped):
    return compile_shared(sorted(shipped.rglob("*.c")), shipped.parent / "kernels.so")
