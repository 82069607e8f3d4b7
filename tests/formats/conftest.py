"""Fixtures for the readers of files."""

import itertools
import re

import numpy as np
import pytest

import streamhawk as sh


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a new file, whose name says nothing of its format."""
    numbers = itertools.count()

    def save(content):
        path = tmp_path / f"events{next(numbers)}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(save):
    return lambda content, **options: sh.read_events(save(content), **options)


@pytest.fixture
def refusal(read):
    """Return the message with which content is refused."""

    def refusal(content, **options):
        with pytest.raises(sh.InputError) as caught:
            read(content, **options)
        return str(caught.value)

    return refusal


@pytest.fixture
def seconds():
    """120 times from 0 on, in whole milliseconds."""
    gaps = np.random.default_rng(1).exponential(30, 119).round(3) + 0.001
    return np.concatenate([[0], np.cumsum(gaps)]).round(3)


@pytest.fixture
def follow():
    """Return the option that a message advises with a flag: its last mention that has a value, or another."""

    def follow(message, flag, which=-1):
        mentions = re.findall(rf"--{flag} (?:'([^']*)'|([\w/@]+))", message)
        return {flag.replace("-", "_"): "".join(mentions[which])}

    return follow
