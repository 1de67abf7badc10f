"""`load` and `Problem`."""

import itertools
import warnings
from collections.abc import Mapping
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..aliases import FilePath, Key, Scalar
from ..calibration.calibrate import calibrate
from ..calibration.fit import Fit
from ..calibration.storage.loading import load_fit
from ..inputs.options import read_key
from ..sbml.dynamics import Values
from ..sbml.files import located
from ..sbml.model import read_values, require_integrator_options
from ..sbml.network import read_network
from .likelihood import Likelihood
from .manifest import read_manifest
from .measurements import read_measurements
from .parameters import read_parameters, table_with
from .picture import draw
from .priors import log_density
from .scope import Scope
from .simulation import Simulation


def load(path: FilePath, **options: Any) -> "Problem":
    """Read a PEtab estimation problem, of format 1 or 2, as JAX functions.

    The SBML model is read as by `jo.sbml.load`. All experiments share one compiled program, with
    their pre-equilibrations and steady-state measurements. Turn on 64-bit mode first.

    Args:
        path: The problem's YAML file.
        options: `rtol`, `atol`, `method` or `max_steps` for each integration, as in `solve_ode`.

    Returns:
        A `Problem`.

    Raises:
        ValueError: If a file is invalid or unsupported, with its name, the row and the cause.

    References:
        Schmiester and others (2021), "PEtab—Interoperable specification of parameter estimation
        problems in systems biology".

    Examples:
        >>> problem = jo.petab.load("examples/dosing/problem.yaml")
        >>> list(problem.nominal)
        ['absorption', 'v_max', 'k_half', 'volume', 'sigma']
    """
    require_integrator_options(options)
    if jnp.result_type(float) != np.float64:
        warnings.warn(
            "In float32, a stiff model's likelihood has few digits. Call"
            ' jax.config.update("jax_enable_x64", True) first.',
            stacklevel=2,
        )
    return Problem(Path(path), options)


class Problem:
    """A PEtab problem, from `jo.petab.load`.

    Its functions take the estimated parameters as a dict like `nominal`, on the linear scale, and
    work under `jit`, `vmap` and `grad`. An id that is left out keeps its nominal value. Where an
    integration fails or no steady state is found, they give NaN.

    Attributes:
        nominal: The nominal value of each estimated parameter, or NaN if the table has none.
        bounds: The lower and the upper bounds, each like `nominal`.
        data: The measured value of each row of the measurement table.
        files: The paths that it was read from.
    """

    def __init__(self, path: Path, options: Mapping[str, Any]) -> None:
        manifest, self._path = read_manifest(path), path
        self.files = (path, manifest.model, *itertools.chain(*manifest.tables.values()))
        self._parameters = read_parameters(manifest.tables["parameter"], manifest.version)
        scope = Scope(read_network(manifest.model), self._parameters, manifest.tables["mapping"])
        self._measurements = read_measurements(manifest, scope)
        with located(path):
            if not self._measurements:
                raise ValueError("Its measurement tables have no row.")
            simulation = Simulation(scope, self._measurements, manifest.version, options)
        self._likelihood = Likelihood(self._measurements, simulation)
        self._estimated = {name: p for name, p in self._parameters.items() if p.estimated}
        self.nominal = {name: p.nominal for name, p in self._estimated.items()}
        self.bounds = (
            {name: p.lower for name, p in self._estimated.items()},
            {name: p.upper for name, p in self._estimated.items()},
        )
        self.data = self._likelihood.data.copy()
        self._predict, self._nll = jax.jit(self._likelihood.predict), jax.jit(self._likelihood.nll)

    def __repr__(self) -> str:
        sizes = f"{len(self.nominal)} parameters and {self.data.size} measurements"
        return f"<PEtab problem of {sizes}, from {self._path.name!r}>"

    def simulate(self, params: Mapping[str, Scalar] | None = None) -> Array:
        """The observable of each row of the measurement table, in its order, untransformed."""
        return self._predict(self._read(params))

    def nll(self, params: Mapping[str, Scalar] | None = None) -> Array:
        """The negative log-likelihood of the data, with its constants and without the priors."""
        return self._nll(self._read(params))

    def log_prior(self, params: Mapping[str, Scalar] | None = None) -> Array:
        """The log density of the priors, each cut to its bounds and normalised there.

        As in PEtab's objective, a `parameterScale` prior counts with its density on that scale.
        """
        values = dict(zip(self._estimated, self._read(params).values(), strict=True))
        priors = {name: p.prior for name, p in self._estimated.items() if p.prior}
        x = jnp.array([*values.values()])
        lower, upper = (np.array([*side.values()]) for side in self.bounds)
        return jnp.where(jnp.any((x < lower) | (x > upper)), -jnp.inf, log_density(priors, values))

    def calibrate(self, starts: int | Any = 1, key: Key = None, **options: Any) -> Fit:
        """Fit the problem with `jo.calibrate`, with its scales, bounds, noise and priors.

        Args:
            starts: 1 starts from the nominal values. A larger count draws every start at random,
                as a Latin hypercube between the bounds, or from the priors for starts that the
                table gives. A dict like `nominal` may also hold the starts, stacked.
            key: The PRNG key or seed of that sample.
            options: Others of `jo.calibrate`, such as `checkpoint`, `fixed` or `progress`.

        Returns:
            A `Fit` whose `params` are like `nominal`. Its `prediction` has a value for each row, or
            if the rows have several laws of noise, a vector for each law.
        """
        if not self._estimated:
            raise ValueError(
                f"{self._path}: no parameter has `estimate` set, so nothing is fitted."
            )
        guess = {name: float(value[0]) for name, value in self._draw(1, key).items()}
        guess |= {name: value for name, value in self.nominal.items() if not np.isnan(value)}
        if isinstance(starts, Integral) and int(starts) > 1:
            starts = self._draw(int(starts), key)
        log = {name: p.log for name, p in self._estimated.items()}
        for name in filter(log.get, guess):
            guess[name] = guess[name] if guess[name] > 0 else float(self._draw(1, key)[name][0])
        # Published models have a few outputs in each experiment, and their Jacobian pays.
        settings: dict[str, Any] = {"horizon": False, "sensitivity": "direct"}
        settings |= {"bounds": self.bounds, "log": log} | self._functions | options
        data = self._likelihood.grouped(self._likelihood.data)
        return calibrate(data=data, guess=guess, starts=starts, **settings)

    def load_fit(self, path: FilePath) -> Fit:
        """Open a saved fit of this problem, ready to be profiled, bootstrapped or sampled."""
        return load_fit(path, **self._functions)

    def parameter_table(self, params: Mapping[str, Scalar]) -> str:
        """The text of the PEtab parameter table, with these values as the nominal ones."""
        values = map(float, self._read(params).values())
        return table_with(self._parameters, dict(zip(self._estimated, values, strict=True)))

    def plot(self, fit: Fit | Mapping[str, Scalar] | None = None) -> Any:
        """A Matplotlib figure of each observable's data and simulation, at a fit or parameters."""
        if isinstance(fit, Fit):
            return draw(self._measurements, self._likelihood.ungrouped(fit.prediction))
        return draw(self._measurements, np.asarray(self.simulate(fit)))

    @cached_property
    def _functions(self) -> dict[str, Any]:
        priors = {n: p.prior for n, p in self._estimated.items() if p.prior and not p.prior.is_flat}
        return {
            "model": lambda params: self._likelihood.grouped(self.simulate(params)),
            "noise": self._likelihood.laws(self._read),
            "prior": (lambda params: log_density(priors, params)) if priors else None,
        }

    def _read(self, params: Mapping[str, Scalar] | None) -> Values:
        params = {} if params is None else params
        for name, parameter in self._estimated.items():
            if np.isnan(parameter.nominal) and name not in params:
                raise ValueError(f"`params` needs `{name}`, which has no nominal value.")
        nominal = {name: p.nominal for name, p in self._estimated.items()}
        whole = {**nominal, **params} if hasattr(params, "keys") else params
        return read_values(whole, self._estimated, "estimated parameter")

    def _draw(self, count: int, key: Key) -> dict[str, np.ndarray]:
        seed = 0 if key is None else np.asarray(jax.random.key_data(read_key(key)))
        random, starts = np.random.default_rng(seed), {}
        for name, parameter in self._estimated.items():
            shares = (random.permutation(count) + random.random(count)) / count
            if parameter.start is not None:
                values = parameter.start.quantiles(shares)
            else:
                # With no range to fill, the starts spread about the nominal value.
                centre = parameter.nominal if np.isfinite(parameter.nominal) else 0.0
                spread = 2 * shares - 1
                size = abs(centre) or min(1.0, parameter.upper - parameter.lower)
                values = size * np.exp(spread) if parameter.log else centre + size * spread
            starts[name] = np.clip(values, parameter.lower, parameter.upper)
        return starts
