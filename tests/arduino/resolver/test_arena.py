"""SmolkArena.h on the virtual board, over a stand-in that uses its allocations unchecked, as the libraries do."""

from types import SimpleNamespace

import numpy as np
import pytest

from tests.arduino.resolver.libraries import run_on_board

FIGURES = ("fits_without_operator", "needed_without_operator", "needed", "used", "needed_in_half")
OFFSETS, SIZES = 16, 640


@pytest.fixture(scope="module", params=["pinned", "upstream"])
def seen(request, shipped, tmp_path_factory):
    counts = [len(FIGURES), OFFSETS, SIZES]
    sent = run_on_board(tmp_path_factory.mktemp("arena"), shipped, "arena.cpp", request.param, 4 * sum(counts))
    figures, ran_at_offset, letters = np.split(np.frombuffer(sent, "<i4"), np.cumsum(counts[:-1]))
    named = dict(zip(FIGURES, figures, strict=True))
    return SimpleNamespace(**named, ran_at_offset=ran_at_offset, letters="".join(map(chr, letters)))


def test_every_size_is_refused_or_runs(seen):
    assert (len(seen.letters), set(seen.letters)) == (SIZES, {"x", "o"})


def test_the_advised_size_is_enough_at_any_address(seen):
    assert seen.ran_at_offset.tolist() == [1] * OFFSETS
    assert set(seen.letters[seen.needed :]) == {"o"}


def test_the_advised_size_counts_what_start_up_borrows_and_little_more(seen):
    assert seen.letters[seen.used + 16] == "x"
    assert seen.letters.index("o") > seen.needed - 32


def test_no_size_is_advised_for_a_model_that_did_not_start(seen):
    assert (seen.needed_in_half, seen.needed_without_operator) == (0, 0)


def test_a_missing_operator_is_not_blamed_on_the_arena(seen):
    assert seen.fits_without_operator
