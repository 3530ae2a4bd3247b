"""The factor model is fitted unless another is named, or an option is another's alone."""

import pytest
from small_problems import small_cube, unconverged

import xlidar
from xlidar.errors import InputError

BRIEF = {"method": "laplace", "draws": 4, "tune": 4, "chains": 1, "seed": 0, "progress": False}


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ({}, "factors"),
        ({"transform": "sqrt", "residual_process": False, "covariates": "slope"}, "factors"),
        ({"priors": {"tau2_y": xlidar.LogNormal(0.01, 1)}}, "factors"),
        ({"model": "joint"}, "joint"),
        ({"height_knots": 6}, "joint"),
        ({"weights": "smooth"}, "joint"),
        ({"scale_by_height": True}, "joint"),
        ({"process": xlidar.NearestNeighbor()}, "joint"),
        ({"method": "metropolis"}, "joint"),
        ({"priors": {"c": xlidar.LogNormal(1, 1)}}, "joint"),
    ],
)
def test_the_model_follows_the_options(options, model):
    with unconverged():
        fit = small_cube().lidarbhm.fit(**BRIEF | options)
    assert fit.posterior.attrs["model"] == model


def test_cross_validation_has_the_same_default():
    with unconverged():
        bare, named = (
            small_cube().lidarbhm.cross_validate(2, **BRIEF, **options)
            for options in ({}, {"model": "factors"})
        )
    assert bare.identical(named)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"height_knots": 3, "factors": 2}, "factors belongs to .*which height_knots selects"),
        ({"model": "factors", "weights": "point"}, "weights belongs to model='joint'"),
        ({"model": "joint", "response": "is_tall"}, "classes belongs to model='factors'"),
    ],
)
def test_options_of_both_models_are_refused(options, words):
    cube = small_cube()
    with pytest.raises(InputError, match=words):
        cube.assign(is_tall=cube["agb"] > 20).lidarbhm.fit(**options)
