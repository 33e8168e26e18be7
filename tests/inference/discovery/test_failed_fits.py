"""What a core does when the fit that its toys are drawn at fails."""

import pytest

import deficithawk as dh
from deficithawk.errors import ComputationError
from deficithawk.profile.likelihood import ProfileLikelihood

KEYS = {
    "signal": [1],
    "backgrounds": {"known": {"values": [1000], "uncertainties": {"rate": 0.02}}},
    "regions": "full",
    "core": "full",
    "core_cl": 0.95,
    "toys": 2000,
    "workers": 1,
}


@pytest.mark.slow
def test_toys_without_a_fit_are_reported_and_weaken_the_limit(monkeypatch):
    usual = dh.discover([1000], **KEYS)

    def failing(self, poi, *data, fit=ProfileLikelihood.conditional, thorough=True):
        if poi > 10:
            raise ComputationError("no fit")
        return fit(self, poi, *data, thorough)

    monkeypatch.setattr(ProfileLikelihood, "conditional", failing)
    result = dh.discover([1000], **KEYS)
    assert usual.failed_fits == 0 < result.failed_fits
    assert any("fits failed" in message for message in [*result.warnings, *result.notes])
    assert result.upper_limit > usual.upper_limit
