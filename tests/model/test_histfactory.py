"""The array model against pyhf's own evaluation."""

import numpy as np
import pyhf
import pytest
from workspace_specs import histosys, load, random_workspace, sample, signal, workspace


def random_parameters(model, rng, reach):
    inits = np.array(model.config.suggested_init())
    shifts = rng.uniform(-1, 1, len(inits))
    return np.where(inits == 0, reach * shifts, 1 + 0.4 * shifts)


@pytest.mark.parametrize(
    ("normsys", "histosys", "reach"),
    [("code4", "code4p", 2.5), ("code1", "code0", 2.5), ("code4", "code2", 1.0)],
)
def test_yields_and_auxdata_are_pyhfs(normsys, histosys, reach):
    settings = {"normsys": {"interpcode": normsys}, "histosys": {"interpcode": histosys}}
    model = pyhf.Workspace(random_workspace(1)).model(modifier_settings=settings)
    arrays = load(model).histfactory()
    rng = np.random.default_rng(2)
    assert arrays.poi == model.config.poi_index
    for _ in range(10):
        parameters = random_parameters(model, rng, reach)
        by_sample = model.main_model.expected_data(parameters, return_by_sample=True)
        np.testing.assert_allclose(arrays.by_sample(parameters), by_sample, rtol=1e-12)
        np.testing.assert_allclose(
            arrays.expected_auxdata(parameters), model.expected_auxdata(parameters)
        )


def test_code2_continues_along_its_tangent():
    spec = workspace({"SR": [signal([1]), sample("b", [10], histosys("h", [9], [13]))]})
    model = pyhf.Workspace(spec).model(modifier_settings={"histosys": {"interpcode": "code2"}})
    arrays = load(model).histfactory()
    # The parabola is 10 + 2 x + x^2, with slopes 4 and 0 at its ends.
    for alpha, expected in ((2, 17), (-2, 9)):
        assert arrays.by_sample(np.array([alpha, 0.0])).sum() == pytest.approx(expected)


def test_scaling_and_selecting_act_on_the_yields_alone():
    model = pyhf.Workspace(random_workspace(3)).model()
    arrays = load(model).histfactory()
    parameters = random_parameters(model, np.random.default_rng(0), 2)
    cells = np.arange(8) % 3 != 1
    part = arrays.scaled(0.3).select(cells)
    np.testing.assert_allclose(
        part.by_sample(parameters).sum(axis=0), 0.3 * model.expected_actualdata(parameters)[cells]
    )
    np.testing.assert_array_equal(part.auxdata, model.config.auxdata)


def test_held_parameters_leave_the_yields_as_they_are():
    model = pyhf.Workspace(random_workspace(3)).model()
    arrays = load(model).histfactory()
    parameters = random_parameters(model, np.random.default_rng(0), 2)
    held = np.arange(len(parameters)) % 2 == 0
    rest = arrays.holding(held, parameters)
    assert not rest.acting[held].any()
    np.testing.assert_allclose(rest.by_sample(parameters), arrays.by_sample(parameters))


def test_slopes_are_those_of_pyhfs_yields_even_at_a_factor_of_zero():
    model = pyhf.Workspace(random_workspace(3)).model()
    arrays = load(model).histfactory()
    point = arrays.with_poi(random_parameters(model, np.random.default_rng(0), 2), 0.0)
    rises = [
        model.expected_actualdata(point + step) - model.expected_actualdata(point - step)
        for step in 1e-6 * np.eye(len(point))
    ]
    wanted = np.arange(len(point)) != (arrays.poi + 1) % len(point)
    expected = np.array(rises)[wanted].T / 2e-6
    np.testing.assert_allclose(arrays.slopes(point).toarray()[:, wanted], expected, atol=1e-5)
