import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_fr as jo
from tests.support.problems import close, slope_by_differences

both = pytest.mark.parametrize("loss", ["l1", "minimax"])
TIMES = np.linspace(0, 4, 60)


def decay(p):
    return p[0] * jnp.exp(-p[1] * TIMES)


def noisy(seed=0):
    return 3 * np.exp(-0.8 * TIMES) + np.random.default_rng(seed).laplace(0, 0.1, TIMES.size)


def by_linear_program(A, b, loss, lower, upper):
    levels = -np.eye(len(b)) if loss == "l1" else -np.ones((len(b), 1))
    count = levels.shape[1]
    return scipy.optimize.linprog(
        np.r_[0 * lower.clip(0, 0), np.ones(count)],
        np.block([[A, levels], [-A, levels]]),
        np.r_[b, -b],
        bounds=[*zip(lower, upper, strict=True), *[(0, None)] * count],
    ).fun


@both
def test_linear_fits_agree_with_a_linear_program_in_any_units(loss):
    @jax.jit
    def fit(A, b, start, bounds):
        return jo.least_squares(lambda x: A @ x - b, start, loss=loss, bounds=bounds)

    for seed in range(30):
        rng = np.random.default_rng(seed)
        A, b, start = rng.normal(size=(20, 4)), rng.standard_t(2, 20), rng.normal(size=4)
        A, b = [
            (A, b),
            (A.round(), b.round()),
            (A, A @ rng.normal(size=4)),
            (A, A @ rng.normal(size=4) + 5 * (b > 1)),
            (np.c_[A[:, :3], A[:, 0] + A[:, 1]], b),
        ][seed % 5]
        box = np.outer((-np.inf, np.inf) if seed % 3 else (-0.1, 0.3), np.ones(4))
        units, value = 10 ** rng.uniform(-6, 6, 4), 10 ** rng.uniform(-9, 9)
        found = fit(value * A * units, value * b, start * (seed % 4) / units, tuple(box / units))
        assert found.success, (seed, found)
        close(found.fun / value, by_linear_program(A, b, loss, *box), 1e-7)


@pytest.mark.exhaustive
def test_a_published_minimax_problem_with_fewer_kinks_than_a_vertex():
    """Charalambous and Bandler's second problem."""

    def pieces(x):
        return x[0] ** 2 + x[1] ** 4, jnp.sum((2 - x) ** 2), 2 * jnp.exp(x[1] - x[0])

    found = jo.least_squares(pieces, [2.0, 2.0], loss="minimax")
    assert found.success and found.nfev < 15
    close(found.fun, 1.9522245, 1e-7)


@both
@pytest.mark.exhaustive
def test_derivatives_follow_vertices_and_curved_kinks(loss):
    def on_a_circle(a):
        def residuals(x):
            return jnp.array([10 * (x @ x - a), x[0] + a * x[1] + 5])

        found = jo.least_squares(residuals, [1.0, 0.2], loss=loss, tol=1e-11)
        return jnp.append(found.x, found.fun)

    def fitted(a):
        found = jo.least_squares(lambda p: decay(p) - noisy() - a * TIMES, [1.0, 1.0], loss=loss)
        return jnp.append(found.x, found.fun)

    for function, at in ((on_a_circle, 1.5), (fitted, 0.0)):
        close(jax.jacrev(function)(at), slope_by_differences(function, at, step=1e-6), 1e-4)


@both
@pytest.mark.exhaustive
def test_a_maximum_is_left_and_a_plateau_is_no_success(loss):
    found = jo.least_squares(lambda x: x**2 - 1, np.zeros(2), loss=loss)
    assert found.success
    close(np.abs(found.x), 1)
    assert not jo.least_squares(lambda p: decay(p) - noisy(), [1.0, 1e6], loss=loss).success


@both
@pytest.mark.exhaustive
def test_an_offset_variable_and_a_black_box(loss):
    data = 3 * np.exp(-((TIMES - 2.5) ** 2)) + np.random.default_rng(0).laplace(0, 0.1, TIMES.size)

    def peak(p, origin):
        return p[0] * jnp.exp(-((TIMES + origin - p[1]) ** 2)) - data

    plain, far = (jo.least_squares(peak, [2.0, 3 + o], (o,), loss=loss) for o in (0.0, 1e7))
    assert plain.success and far.success
    close(far.x - np.array([0, 1e7]), plain.x, 1e-5)
    box = jo.black_box(lambda p: p[0] * np.exp(-((TIMES - p[1]) ** 2)) - data, np.ones(2))
    found = jo.least_squares(box, [2.0, 3.0], loss=loss)
    assert found.success
    close(found.x, plain.x, 1e-5)


@pytest.mark.slow
def test_calibrate_under_l1_is_the_laplace_fit():
    data = np.where(np.arange(60) == 7, np.nan, noisy())
    fit = jo.calibrate(decay, data, [1.0, 1.0], loss="l1", log=True, horizon=False)

    def costs(p):
        return np.nansum(np.abs(p[0] * np.exp(-p[1] * TIMES) - data))

    best = scipy.optimize.minimize(costs, [3, 0.8], method="Nelder-Mead", tol=1e-12)
    assert fit.success and np.sum(np.abs(fit.residuals) < 1e-7) == 2
    close(fit.params, best.x, 1e-6)
    columns = jax.jacfwd(decay)(np.array([3, 0.8]))
    ratios = np.array(fit.stderr) / (0.1 * np.sqrt(np.diag(np.linalg.inv(columns.T @ columns))))
    assert np.all((ratios > 0.6) & (ratios < 1.7))


@both
@pytest.mark.exhaustive
def test_a_calibration_is_stored_resampled_and_differentiated(loss, tmp_path):
    def calibrated(shift):
        return jo.calibrate(decay, noisy() + shift * TIMES, np.ones(2), loss=loss, sigma=0.1)

    fit = calibrated(0.0)
    close(fit.params, jo.least_squares(lambda p: decay(p) - noisy(), np.ones(2), loss=loss).x)

    def params(shift):
        return calibrated(shift).params

    close(jax.jacfwd(params)(0.0), slope_by_differences(params, 0.0, step=1e-6), 1e-4)
    fit.save(tmp_path / "fit")
    fit = jo.load_fit(tmp_path / "fit", decay)
    assert np.all(np.asarray(fit.bootstrap(jax.random.key(0), 20).stderr) > 0)
    if loss == "l1":
        assert all(p.lower < p.values.mean() < p.upper for p in fit.profile().values())
        return
    assert np.isnan(fit.stderr).all() and "no standard errors" in fit.summary()
    with pytest.raises(ValueError, match="no profile"):
        fit.profile()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss": "l1", "solver": jo.solvers.LevenbergMarquardt()}, "cannot follow the kinks"),
        ({"loss": "minimax", "ineq": jnp.sum}, "not `ineq`"),
        ({"solver": jo.solvers.CompositeTrust()}, 'give loss="l1"'),
    ],
)
def test_misuse_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        jo.least_squares(decay, np.ones(2), **options)


@pytest.mark.parametrize("options", [{"prior": jnp.sum}, {"sigma": "per_column"}])
def test_what_a_norm_cannot_weigh_is_sent_to_the_laplace_law(options):
    def model(p):
        return jnp.stack([decay(p)] * 2, axis=1)

    with pytest.raises(ValueError, match="Laplace"):
        jo.calibrate(model, np.ones((60, 2)), np.ones(2), loss="l1", **options)
