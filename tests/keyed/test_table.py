import pytest

from streamhawk.keyed.table import KeyLimits, KeyTable, TooManyKeysError


class Shelf(dict):
    is_full = False

    def archive(self, streams):
        if self.is_full:
            raise OSError("no room")
        self.update(streams)

    restore = dict.pop


def filled(keys, archive=None, **limits):
    table = KeyTable(KeyLimits(**limits), archive)
    for key in keys:
        table.use(key) if key in table else table.add(key, key.upper())
        table.evict_surplus()
    return table


def test_archived_keys_come_back_and_count_toward_the_limit():
    table = filled("abac", shelf := Shelf(), max_keys=3, keys_in_memory=2)
    assert (list(table.in_memory), shelf) == (["a", "c"], {"b": "B"})
    with pytest.raises(TooManyKeysError, match="limit of 3"):
        table.add("d", "D")
    assert (table.use("b"), len(table), "d" in table) == ("B", 3, False)


def test_forgotten_keys_make_room():
    assert list(filled("abcdef", max_keys=3, keys_in_memory=2).in_memory) == ["e", "f"]


def test_idle_keys_are_evicted_a_few_at_a_time_and_stay_if_that_fails():
    table = filled("abc", shelf := Shelf(), idle=-1.0)
    table.evict_idle(2)
    shelf.is_full = True
    with pytest.raises(OSError, match="no room"):
        table.evict_idle(2)
    assert (list(table.in_memory), table.archived) == (["c"], {"a", "b"})
