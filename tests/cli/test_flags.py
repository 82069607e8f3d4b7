"""The flags that ``fit`` and ``watch`` share."""

import argparse
import dataclasses
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamhawk.cli import fit, flags
from streamhawk.core.options import Options


def parser():
    fit.add_arguments(made := argparse.ArgumentParser(add_help=False))
    return made


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 90),
        (".5", 0.5),
        ("1e3", 1000),
        ("250ms", 0.25),
        ("3µs", 3e-6),
        ("10m", 600),
        ("2 H", 7200),
        ("7d", 604800),
    ],
)
def test_a_duration_is_read_with_its_unit(text, seconds):
    assert flags.duration(text) == pytest.approx(seconds, rel=1e-12)


@pytest.mark.parametrize("text", ["", "m", "-1", "nan", "inf", "1e999", "1h30m", "1,5", "2 fortnights"])
def test_what_is_not_a_duration_is_refused(text):
    with pytest.raises(argparse.ArgumentTypeError, match="not a duration"):
        flags.duration(text)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.text("0123456789.e+- mshdµ٣", max_size=8))
def test_any_text_is_a_finite_duration_or_is_refused(text):
    try:
        assert 0 <= flags.duration(text) < float("inf")
    except argparse.ArgumentTypeError as error:
        assert repr(text) in str(error)


def test_every_option_of_the_identifier_has_a_flag():
    assert {field.name for field in dataclasses.fields(Options)} <= set(vars(parser().parse_args(["-"])))


def test_flags_that_are_left_out_leave_the_defaults_to_the_identifier():
    assert flags.identifier_options(parser().parse_args(["-", "--resolution", "0"])) == {"resolution": 0}


def test_the_manual_names_every_flag():
    manual = (Path(__file__).parents[2] / "docs" / "cli.md").read_text(encoding="utf-8")
    assert [flag for action in parser()._actions for flag in action.option_strings if f"`{flag}" not in manual] == []
