import jax
import numpy as np

from jaxopt_fr.solvers.derivative_free.gaussian_process import fit_kriging
from tests.support.problems import close


def test_it_interpolates_and_its_errors_cover_the_truth():
    def truth(rows):
        return np.sin(7 * rows[:, 0]) + rows[:, 1]

    points, fresh = np.split(np.random.default_rng(0).uniform(size=(130, 2)), [30])
    known = np.arange(30) < 25
    values = np.where(known, truth(points), 99)
    predict = jax.jit(lambda rows: fit_kriging(points, values, known, None)(rows))
    mean, error = np.array(predict(np.r_[points[:25], fresh]))
    close(mean[:25], values[:25], 1e-4)
    assert error[:25].max() < 1e-3 < np.median(error[25:]) < 0.03
    assert np.mean(np.abs(mean[25:] - truth(fresh)) < 3 * error[25:]) >= 0.9
