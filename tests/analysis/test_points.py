import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_fr import analysis


@pytest.mark.parametrize(
    ("weights", "x", "kind"),
    [
        ([1e-9, 1e9], 0, "minimum"),
        ([-1, -2], 0, "maximum"),
        ([1, -1], 0, "saddle"),
        ([1, 0], 0, "undecided"),
        ([1, 1], 0.1, "not critical"),
    ],
)
def test_classify(weights, x, kind):
    assert analysis.classify(lambda v, w: w @ v**2 + v[1] ** 4, [x, 0.0], (weights,)).kind == kind


def test_local_curvature():
    assert analysis.local_curvature(lambda x: x[0] ** 2 / 2 + 3.5 * x[1] ** 2, [7.0, 1.5]) == (
        True,
        1,
        7,
        7,
    )
    assert analysis.local_curvature(jnp.cos, np.pi).convex
    assert not analysis.local_curvature(jnp.cos, np.pi, radius=2).convex


@pytest.mark.parametrize("origin", [0.0, 2.46e6, 1.7e9])
def test_an_offset_does_not_make_a_point_critical(origin):
    def kind(distance):
        return analysis.classify(lambda x: 3 + (x - origin - 0.1) ** 2, origin + distance).kind

    assert (kind(0.1), kind(0.11)) == ("minimum", "not critical")
