"""The cache in memory, and the digest that makes its keys and those of stored toys."""

import hashlib
import pickle

import numpy as np

from deficithawk.digests import digest
from deficithawk.memory import Cache


def test_the_value_used_longest_ago_is_dropped():
    cache, computed = Cache(2), []
    for key in "abacab":
        assert (
            cache.get_or_compute(key, lambda k: computed.append(k) or k.upper(), key) == key.upper()
        )
    assert computed == list("abcb")


def test_sizes_count_and_the_newest_value_stays_however_large():
    cache = Cache(5, len)
    for key, value in [("a", "x"), ("a", "xxx"), ("b", "xx")]:
        cache.put(key, value)
    assert [cache.get(key) for key in "ab"] == ["xxx", "xx"]
    cache.put("c", "x" * 9)
    assert [cache.get(key) for key in "abc"] == [None, None, "x" * 9]


def test_a_pickled_cache_starts_empty_and_keeps_its_capacity():
    cache = Cache(3, len)
    cache.put("a", "xx")
    copy = pickle.loads(pickle.dumps(cache))
    assert copy.get("a") is None
    copy.put("b", "xx")
    copy.put("c", "xx")
    assert [copy.get(key) for key in "bc"] == [None, "xx"]


def test_a_digest_covers_an_arrays_kind_shape_and_values_but_not_its_layout():
    array = np.arange(6.0).reshape(2, 3)
    expected = hashlib.sha256(b"\xc2\xb5-f(2, 3)" + array.tobytes()).hexdigest()
    assert digest("µ", b"-", np.asfortranarray(array)) == expected
    assert len({digest(each) for each in (array, array.ravel(), array.view(np.int64))}) == 3


def test_a_cache_can_keep_its_first_values_and_the_newest():
    cache = Cache(3, keep_first=True)
    for key in "abcde":
        cache.put(key, key)
    assert [cache.get(key) for key in "abcde"] == ["a", "b", None, None, "e"]
