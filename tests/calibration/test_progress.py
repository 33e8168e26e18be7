"""The progress line, against a clock that the test sets."""

import itertools
import re
import sys

from problems import THREE_BINS

import deficithawk as dh
from deficithawk.calibration.running.progress import Progress


def lines_of(capsys):
    return capsys.readouterr().err.splitlines()


def test_the_time_left_leaves_out_a_slow_start(capsys):
    progress = Progress(True, iter([0, 40, 60]).__next__)
    progress.advance(1, "signals", 125)
    progress.advance(4, "signals", 125)
    assert lines_of(capsys) == [
        "[40 s] 1 of 125 signals",
        "[60 s] 5 of 125 signals, about 10 min left",
    ]


def test_toys_without_a_plan_show_the_rest_of_their_round(capsys):
    progress = Progress(True, iter([0, 1, 10, 20]).__next__)
    progress.begin_round(10.0, 100)
    progress.advance(100, "toys", None)
    progress.begin_round(9.8, 4000)
    progress.advance(1000, "toys", None)
    progress.advance(1000, "toys", None)
    assert lines_of(capsys) == [
        "[20 s] at 9.8 signal events: 2,000 of 4,000 toys, about 20 s left in this round"
    ]


def test_a_search_shows_the_rest_of_its_plan_and_extends_it(capsys):
    progress = Progress(True, iter([0, 10, 20, 40]).__next__)
    progress.plan("limit", 6000)
    progress.begin_round(9.8, 2000)
    progress.advance(1000, "toys", None)
    progress.advance(1000, "toys", None)
    progress.begin_round(9.6, 4000)
    progress.advance(2000, "toys", None)
    assert lines_of(capsys) == [
        "[20 s] limit, about 40 s left; at 9.8 signal events: 2,000 of 2,000 toys",
        "[40 s] limit, about 50 s left; at 9.6 signal events: 2,000 of 4,000 toys",
    ]


def test_several_searches_share_one_plan_by_the_cost_of_their_toys(capsys):
    progress = Progress(True, iter([0, 10, 20, 40]).__next__)
    with progress.whole("discover", 6.0):
        progress.begin_round(9.8, 20, 2.0)
        progress.advance(10, "toys", None)
        progress.advance(10, "toys", None)
        progress.plan("limit", 10**6)
        progress.begin_round(9.6, 4000, 2.0)
        progress.advance(4000, "toys", None)
    assert [line.split(";")[0] for line in lines_of(capsys)] == [
        "[20 s] discover, about 40 s left",
        "[40 s] discover, about 20 s left",
    ]


def test_limits_and_bands_show_the_time_left_even_without_toys(capsys, monkeypatch):
    monkeypatch.setattr(Progress.__init__, "__defaults__", (itertools.count(step=20).__next__,))
    spec = {"signal": [1], "backgrounds": {"b": [30]}, "data": [30], "regions": "full"}
    assert dh.upper_limit(None, spec, band=True, workers=1, progress=True).method == "exact"
    shown = capsys.readouterr().err
    assert all(f"{work}, about " in shown for work in ("limit", "curve", "trials done"))


def test_python_is_silent_unless_asked(capsys):
    dh.upper_limit(None, THREE_BINS, workers=1)
    assert lines_of(capsys) == []


def test_a_study_shows_how_many_trials_have_their_limit(capsys, monkeypatch):
    monkeypatch.setattr(Progress.__init__, "__defaults__", (itertools.count(step=20).__next__,))
    dh.sensitivity(THREE_BINS, trials=50, toys=200, workers=1, progress=True)
    done = [
        int(n)
        for n in re.findall(r"(\d+) of 50 trials done, about .* left; at", capsys.readouterr().err)
    ]
    assert done == sorted(done) and done[0] == 0 and done[-1] > 25


def test_a_scan_shows_its_size_at_once_and_a_lone_signal_its_toys(capsys, monkeypatch):
    monkeypatch.setattr(Progress.__init__, "__defaults__", (itertools.count().__next__,))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    signals = [{"value": k, "signal": {"values": [2, k, 1]}} for k in (1, 3)]
    spec = {**THREE_BINS, "toys": 200, "scan": {"signals": signals}}
    dh.scan(None, spec, workers=1, progress=True)
    assert capsys.readouterr().err.startswith("0 of 2 signals\r")
    dh.scan(None, spec, workers=1, progress=True, shard=(1, 2))
    assert "of 200 toys" in capsys.readouterr().err
