import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import jaxopt_fr as jo
from benchmarks import workloads
from jaxopt_fr import demo
from tests.problems import close

T = np.linspace(0, 4, 20)
DESIGN = np.c_[np.ones(20), T, T**2]
NOISE = np.random.default_rng(0).normal(size=(20, 2))
Y = DESIGN @ [1, 2, -0.5] + 0.2 * NOISE[:, 0]


def parabola(p):
    return DESIGN @ p


def regression(design, y):
    """Ordinary least squares: the estimates, and their covariance for unit noise."""
    inverse = np.linalg.inv(design.T @ design)
    return inverse @ design.T @ y, inverse


def linear_fit(**options):
    return jo.calibrate(parabola, Y, np.ones(3), horizon=False, **options)


@pytest.fixture(scope="module")
def fit():
    return linear_fit()


def test_the_statistics_of_a_regression(fit):
    params, inverse = regression(DESIGN, Y)
    sse = np.sum((DESIGN @ params - Y) ** 2)
    nll, t = (
        -scipy.stats.norm(DESIGN @ params, np.sqrt(sse / 20)).logpdf(Y).sum(),
        scipy.stats.t(17).ppf(0.975),
    )
    close(fit.covariance, inverse * sse / 17, 1e-9)
    close(
        [fit.sse, fit.dof, fit.nll, fit.aic, fit.bic],
        [sse, 17, nll, 2 * nll + 8, 2 * nll + 4 * np.log(20)],
    )
    close(fit.confidence_intervals(), [params - t * fit.stderr, params + t * fit.stderr])
    leverage = np.sum(DESIGN @ inverse * DESIGN, axis=1)
    close(fit.band()[1] - fit.prediction, t * np.sqrt(leverage * sse / 17))
    close(fit.band(noise=True)[1] - fit.prediction, t * np.sqrt((1 + leverage) * sse / 17))


def test_profiles_and_the_bootstrap_agree_with_a_regression(fit):
    profiles = fit.profile().values()
    close(
        [[p.lower for p in profiles], [p.upper for p in profiles]], fit.confidence_intervals(), 2e-3
    )
    for parametric in (False, True):
        close(fit.bootstrap(0, 2000, parametric=parametric).stderr / fit.stderr, 1, 0.03)


def test_a_fit_survives_pickling(fit):
    restored = pickle.loads(pickle.dumps(fit))
    assert restored.summary() == fit.summary()
    with pytest.raises(TypeError, match="pickle"):
        restored.profile()


@pytest.mark.slow
def test_a_full_noise_covariance_and_the_adjoint():
    covariance = 0.04 * np.exp(-np.abs(T[:, None] - T))
    white = np.linalg.inv(np.linalg.cholesky(covariance))
    params, inverse = regression(white @ DESIGN, white @ Y)
    found = linear_fit(noise_covariance=covariance, sensitivity="adjoint")
    close([found.params, *found.covariance], [params, *inverse])
    close(found.nll, -scipy.stats.multivariate_normal(DESIGN @ params, covariance).logpdf(Y))


def test_fixed_bounded_and_log_parameters_with_escaped_names():
    guess = {"<a>": 1.0, "b": 1.0, "c": -0.7}
    found = jo.calibrate(
        lambda p: parabola(jnp.stack(list(p.values()))),
        Y,
        guess,
        fixed={"<a>": True},
        log={"b": True},
        bounds=(None, {"c": -0.6}),
    )
    close(
        list(found.params.values()), [1, regression(DESIGN[:, 1:2], Y - 1 + 0.6 * T**2)[0][0], -0.6]
    )
    assert found.stderr["<a>"] == 0 and found.at_bound == {"<a>": False, "b": False, "c": True}
    assert (
        "at bound" in found.summary()
        and "&lt;a&gt;" in found._repr_html_()
        and "<a>" not in found._repr_html_()
    )


@pytest.mark.slow
def test_an_equality_removes_a_degree_of_freedom():
    found = linear_fit(sigma=0.2, eq=lambda p: p[1] + 4 * p[2], ineq=lambda p: p[0] - 9)
    basis = np.array([[1, 0], [0, -4], [0, 1]])
    params, inverse = regression(DESIGN @ basis, Y)
    close([found.params, *found.covariance], [basis @ params, *(0.04 * basis @ inverse @ basis.T)])
    assert found.dof == 18


def test_one_noise_level_a_column_from_a_data_frame_with_gaps():
    frame = pd.DataFrame({"fine": 2 * T + 0.05 * NOISE[:, 0], "rough": 2 * T + NOISE[:, 1]})
    frame.loc[[3, 7], "rough"] = None
    found = jo.calibrate(lambda b: {"fine": b * T, "rough": b * T}, frame, 1.0, sigma="per_column")

    def nll(b):
        errors = frame.sub(b * T, axis=0)
        return np.sum(errors.count() / 2 * (np.log(2 * np.pi * (errors**2).mean()) + 1))

    best = scipy.optimize.minimize_scalar(nll, (1.9, 2.1), tol=1e-12)
    close([found.params, found.nll], [best.x, best.fun])


@pytest.mark.slow
def test_experiments_that_share_a_parameter_and_the_exact_hessian():
    short = T[:7]

    def model(p):
        return {"long": p[1] * jnp.exp(-p[0] * T), "short": p[2] * jnp.exp(-p[0] * short)}

    data = {
        "long": 2 * np.exp(-T) + 0.3 * NOISE[:, 0],
        "short": 3 * np.exp(-short) + 0.3 * NOISE[:7, 1],
    }
    found = jo.calibrate(model, data, np.ones(3), sigma=0.3, hessian="exact")

    def cost(p):
        return sum(jnp.sum((model(p)[key] - data[key]) ** 2) for key in data) / 0.18

    close(jax.grad(cost)(found.params), 0, 1e-5)
    close(found.covariance, np.linalg.inv(jax.hessian(cost)(found.params)))


@pytest.mark.slow
def test_a_p_norm():
    found = linear_fit(loss=jo.losses.PNorm(3.0), sigma=1 + T)
    best = scipy.optimize.minimize(
        lambda p: np.sum(np.abs((DESIGN @ p - Y) / (1 + T)) ** 3), np.ones(3), tol=1e-13
    )
    close(found.params, best.x, 1e-4)


def test_tikhonov_is_ridge_regression_and_differentiable():
    def ridge(weight):
        return jnp.linalg.solve(DESIGN.T @ DESIGN + weight * np.eye(3), DESIGN.T @ Y + weight * 0.5)

    def fitted(weight):
        return linear_fit(regularisation=jo.Tikhonov(weight, prior=0.5)).params

    close(jax.jvp(fitted, (2.0,), (1.0,)), jax.jvp(ridge, (2.0,), (1.0,)))


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["l_curve", "discrepancy"])
def test_a_chosen_weight_tames_a_deconvolution(rule):
    blur, truth = np.exp(-((T[:, None] - T) ** 2) / 0.3), np.sin(T)
    data = blur @ truth + 0.02 * NOISE[:, 1]
    found = jo.calibrate(
        lambda p: blur @ p,
        data,
        np.zeros(20),
        sigma=0.02,
        regularisation=jo.Tikhonov(rule, operator=jnp.diff),
        horizon=False,
    )
    assert (
        np.abs(found.params - truth).max()
        < 0.2
        < 10
        < np.abs(np.linalg.solve(blur, data) - truth).max()
    )
    if rule == "discrepancy":
        close(found.chi2, 20, 1e-3)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3, 4))]
)
def test_every_start_recovers_the_twin_problem(seed):
    model = workloads.twin_model(seed)
    data = model(workloads.TWIN_TRUTH)
    found = jax.vmap(lambda start: jo.calibrate(model, data, start, log=True).params)(
        workloads.TWIN_STARTS
    )
    assert workloads.twin_recovered(found) == 64


def test_the_horizon_never_ends_worse_than_the_plain_fit():
    data = np.sin(3 * T) + 0.8 * NOISE[:, 0]

    def sse(start, horizon):
        return jo.calibrate(lambda w: jnp.sin(w * T), data, start, horizon=horizon).sse

    grown, plain = (
        jax.vmap(sse, (0, None))(np.linspace(0.2, 12, 50), horizon) for horizon in (True, False)
    )
    assert np.all(grown <= plain * (1 + 1e-7)) and np.any(grown < 0.9 * plain)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    def model(p):
        return jo.solve_ode(lambda t, y: p["rate"] * y * (1 - y / p["limit"]), 0.2, T)

    found = jo.twin_experiment(
        model, {"rate": 1.5, "limit": 3.0}, 0.1, key=0, replicates=1000, log=True, horizon=False
    )
    assert found.success.all() and "coverage" in found.summary()
    for key in ("rate", "limit"):
        assert 0.93 <= found.coverage[key] <= 0.97 and abs(found.bias[key]) < found.spread[key] / 5


def test_a_failed_integration_is_explained():
    found = jo.calibrate(
        lambda k: jo.solve_ode(lambda t, y: -k * (y - jnp.cos(t)), 0.0, T), Y, 1e7, horizon=False
    )
    assert not found.success and "Rosenbrock" in found.summary() and "max_steps" in found.message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": np.where(T < 0.3, Y, np.nan)}, "fewer data than parameters"),
        ({"data": Y * np.nan}, "All of `data` is missing"),
        ({"sigma": 0}, "`sigma` must be positive"),
        ({"guess": [1, 0, 1], "log": True}, r"positive for a log parameter.*p\[1\]"),
        ({"data": Y[1:]}, r"`model` returns shape \(20,\), but `data` has shape \(19,\)"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        jo.calibrate(**{"model": parabola, "data": Y, "guess": np.ones(3)} | options)


@pytest.mark.slow
def test_the_demo(tmp_path, capsys):
    assert demo.main(["--plot", str(tmp_path / "fit.png")]) == 0
    assert "SSE 594.745" in capsys.readouterr().out
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
