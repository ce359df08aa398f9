import pytest

from tests.compatibility.interface import interface
from tests.compatibility.releases import RELEASES, released_interface

REQUIRED = "required by "


@pytest.mark.parametrize("version", RELEASES)
def test_everything_that_a_release_offered_is_still_there(version):
    offered = {line for line in released_interface(version) if not line.startswith(REQUIRED)}

    assert sorted(offered - set(interface())) == []


@pytest.mark.parametrize("version", RELEASES)
def test_nothing_that_a_release_had_requires_more_than_it_did(version):
    released = set(released_interface(version))
    newly_required = [line for line in interface() if line.startswith(REQUIRED) and line not in released]

    assert [line for line in newly_required if line.removeprefix(REQUIRED).partition(":")[0] in released] == []
