"""Cards as people type them, and as they break them."""

import contextlib

import numpy as np
import pytest
from card_texts import COUNTING, SHAPES, load_card, write_shapes, yields_at
from hypothesis import given
from hypothesis import strategies as st

from deficithawk import InputError
from deficithawk.adapters.datacard.card import is_card

NAMES, IDS = "process  sig  tt  qcd  tt\n", "process  0    1   2    1\n"
HABITS = {
    "tabs and CRLF": lambda text: text.replace("  ", "\t").replace("\n", "\r\n"),
    "titles": lambda text: "\ufeffA shape study: rates for 2024\n" + "# note\n" * 999 + text,
    "indented": lambda text: text.replace("\n", "\n \N{NO-BREAK SPACE}"),
    "free text": lambda text: text.replace("1.3  -", "1.3  -  10% on it").replace(
        "110", "110 seen"
    ),
    "comments": lambda text: text.replace("\n", " # why\n") + "--- the end ---\n=====\n",
    "other dashes": lambda text: text.replace(" - ", " \N{EN DASH} ").replace(" -\n", " --\n"),
    "zero and one": lambda text: text.replace(" - ", " 0 ").replace(" -\n", " 1.0\n"),
    "ids first": lambda text: text.replace(NAMES + IDS, IDS + NAMES),
    "one bin line": lambda text: text.replace("bin          SR  CR\nobs", "Obs"),
    "no header": lambda text: text.partition("kmax *")[2].rstrip(),
    "labels": lambda text: text + "theory group = lumi\nlumi flatParam\n",
    "FAKE": lambda text: "shapes * * FAKE\n" + text + "* autoMCStats 10\n",
}


@pytest.mark.parametrize("habit", HABITS)
def test_habits(desk, habit):
    model, data = load_card(desk, HABITS[habit](COUNTING))
    assert is_card(desk.folder / "card.txt")
    assert model.space.channel_names == ["CR", "SR"]
    assert data.counts.tolist() == [110, 12]
    assert yields_at(model, {"lumi": -1, "r": 2}) == pytest.approx([100, 6 / 1.1 + 8 + 1.6])
    assert not desk.ledger.warnings


def test_an_analysis_file_is_no_card(desk):
    assert not is_card(desk.write("a.txt", "regions:\n  bin : all\nprocess : 1\nrate: 2\n"))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("nuisance edit freeze lumi", "`nuisance edit` is not supported.*`fix`"),
        ("pdf_index discrete", "`discrete` is not supported"),
        ("c constr @0 {a} 1", "`constr` is not supported"),
        ("x gmM - 0.1 - -", "`gmM` is not supported"),
        ("x[nofloat] lnN - 1.1 - -", "nofloat"),
        ("x lnn - 1.1 - -", "not a known type. Did you mean 'lnN'"),
        ("x lnN - 1.1 -", "3 entries for 4 columns"),
        ("x lnN - 1,1 - -", "'tt' in 'SR'.*decimal point"),
        ("x lnN - nan - -", "finite number"),
        ("x lnN - -0.1 - -", "must be positive"),
        ("x lnN - 0/1.1 - -", "must be positive"),
        ("x shape - 1 - -", "no varied histograms"),
        ("x gmN 4.5 - 2 - -", "whole number"),
        ("x gmN 40 - 2 - -", "are 80, but the rate"),
        ("lumi gmN 4 - 2 - -", "also a lnN"),
        ("rate 1 2 3 4", "comes after the `rate` line"),
        ("r rateParam * tt 1", "parameter of interest"),
        ("k rateParam * top* 1", "no process matches"),
        ("k rateParam SR tt", "too short"),
        ("k rateParam SR tt -1", "starts at -1"),
        ("k rateParam SR tt 1 [2,0]", "ends below"),
        ("k rateParam SR tt xs.root:w", "RooFit"),
        ("k rateParam SR tt (@0 * 2) a", "without spaces"),
        ("k rateParam SR tt @0*@1 a\na extArg 1", "only 1 arguments"),
        ("k rateParam SR tt @0 lumi", "'lumi' is not a rateParam"),
        ("k rateParam SR tt @0 k", "depends on itself"),
        ("k rateParam SR tt 1-@0 a\na extArg 0.5", "not a product or a ratio"),
        ("k rateParam SR tt sqrt(@0) a\na extArg 1", "not a product or a ratio"),
        ("k rateParam SR tt __import__('os') a\na extArg 1", "not allowed"),
        ("a rateParam CR tt 1\nk rateParam SR tt 1/@0 a", "multiplies some yields, and divides"),
        ("k param 1 0", "sigma must be positive"),
        ("VR autoMCStats 0", "no channel matches"),
        ("SR autoMCStats 0 0 3", "hist-mode"),
    ],
)
def test_a_line_is_refused_by_number(desk, line, cause):
    with pytest.raises(InputError, match=f"card.txt, line 14: .*{cause}"):
        load_card(desk, COUNTING + line)


@pytest.mark.parametrize(
    ("card", "old", "new", "cause"),
    [
        (COUNTING, "imax 2", "imax 3", "line 1: imax is 3"),
        (COUNTING, "jmax 2", "jmax 1", "line 2: jmax is 1"),
        (COUNTING, "kmax *", "kmax 2", "line 3: kmax is 2"),
        (COUNTING, "12  110", "12", "line 6: this has 1 numbers for 2 channels"),
        (COUNTING, "12  110", "12 -1", "line 6: 'CR' has -1"),
        (COUNTING, "SR   CR", "SR   VR", "line 8: .*no channel 'VR'"),
        (COUNTING, "qcd  tt", "qcd", "line 9: this has 3 processes"),
        (COUNTING, "tt  qcd", "tt  tt", "line 9: there are two columns"),
        (COUNTING, "2    1", "2    0", "line 10: 'tt' is both"),
        (COUNTING, "process  0", "process  3", "line 10: no process is signal"),
        (COUNTING, IDS, "\n", "line 11: .*1 `process` lines"),
        (COUNTING, "2    100", "2 100 7", "line 11: this has 5 numbers"),
        (COUNTING, "2    100", "-2 100", "line 11: a yield is negative"),
        (COUNTING, "2    100", "-1 100", "line 11: .*no histogram"),
        (COUNTING, "rate     3", "rate 0", "line 11: every signal"),
        (COUNTING, "rate ", "rates ", "line 10: no `rate` line"),
        (SHAPES, "$CHANNEL/sig$MASS", "w:sig", "line 2: w:sig names a RooFit object"),
        (SHAPES, "$MASS", "$ERA", r"line 2: \$ERA is none of"),
        (SHAPES, "$MASS", "126", "line 2: .*no 'SR/sig126'. Did you mean 'SR/sig125'"),
        (SHAPES, "sig * shapes.root", "sig * other.root", "line 2: other.root is neither"),
        (SHAPES, "sig * shapes.root", "sig * card.txt", "line 2: card.txt is not a ROOT file"),
        (SHAPES, "shapes * *", "shapes tt *", "line 8: no `shapes` line covers 'qcd'"),
        (SHAPES, "observation -1", "observation 90", "line 4: .*sums to 80"),
        (SHAPES, "60", "62", "line 8: .*sums to 60"),
        (SHAPES, "60  -1\n", "60 -1\njes shape - 1 1", "line 1: .*no 'SR/qcd_jesUp'"),
        (SHAPES, "60  -1\n", "60 -1\njes shape? - 0.9/1.1 -", "line 9: .*must be one number"),
    ],
    ids=lambda value: value[:20],
)
def test_a_malformed_card_gets_the_line_and_the_cause(desk, card, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load_card(desk, card.replace(old, new))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"qcd": ([1, 2], 0)}, "line 8: the numbers of bins in 'SR' differ"),
        ({"tt_jesDown": ([0, 0, 0], 0)}, "line 9: jesDown .* sum to 0"),
        ({"qcd": ([1, np.nan, 1], 0)}, "line 1: .*not finite"),
    ],
)
def test_bad_histograms(desk, changes, cause):
    write_shapes(desk.folder / "shapes.root", **changes)
    with pytest.raises(InputError, match=cause):
        load_card(desk, SHAPES + "jes shape - 1 -")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("jes lnN 1.1 - - -\n" + COUNTING, "line 1 is above the `rate` line"),
        (COUNTING + "jes lnN - - - - 1.1", "line 14 has 5 entries for 4 columns"),
        (COUNTING + "k rateParam * tt 1\nk rateParam SR tt 1", "line 15: 'k' now multiplies"),
    ],
    ids=["misplaced", "extra entry", "twice"],
)
def test_what_combine_accepts_silently_gets_a_warning(desk, text, warning):
    load_card(desk, text)
    assert desk.warned(warning)


WORDS = (
    (COUNTING + "k rateParam * tt 1 [0,5] \n f rateParam SR qcd @0/@1 k,g \n g param 2 0.1")
    .replace("\n", " \n ")
    .split(" ")
)
STRANGE = ["", "\n", "0", "-1", "1e999", "1e300", "*", "/", "[", "gmN", "lnU", "shape?", "extArg"]


@given(st.lists(st.tuples(st.integers(0, len(WORDS) - 1), st.sampled_from(STRANGE)), max_size=3))
def test_a_damaged_card_is_read_or_refused(shared_desk, edits):
    words = [dict(edits).get(k, word) for k, word in enumerate(WORDS)]
    with contextlib.suppress(InputError):
        model, _ = load_card(shared_desk, " ".join(words))
        assert np.isfinite(model.background).all()
