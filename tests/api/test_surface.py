"""The public names, signatures and flags are a promise. tests/fixtures/regenerate.py records an addition to them."""

import pytest

import streamhawk as sh
from tests.fixtures.regenerate import FOLDER
from tests.fixtures.surface import describe, modules
from tests.support import unavailable


@pytest.mark.parametrize("module", modules())
def test_the_public_surface_is_the_recorded_one(module):
    try:
        found = describe(module)
    except sh.MissingExtraError as error:
        unavailable(str(error))
    assert found.splitlines() == (FOLDER / "surface" / f"{module}.txt").read_text().splitlines()


def test_instances_have_no_public_attributes_beyond_their_class():
    model = sh.HawkesModel.exponential(1.0, [0.5], [2.0])
    for instance in (sh.HawkesIdentifier(), sh.Monitor(), model):
        assert [name for name in vars(instance) if not name.startswith("_") and not hasattr(type(instance), name)] == []


def test_pickles_name_a_function_that_stays():
    function, _ = sh.HawkesModel.exponential(1.0, [0.5], [2.0]).__reduce__()
    assert (function.__module__, function.__name__) == ("streamhawk.api.models", "load_model")
