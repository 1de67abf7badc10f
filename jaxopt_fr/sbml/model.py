"""`load` and `Model`."""

import difflib
import warnings
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..aliases import ArrayLike, FilePath, Scalar
from ..inputs.arrays import as_array
from ..ode import Solution
from ..tracing.record import is_concrete
from .dynamics import Dynamics, Values, values_by_name
from .equations import Equations
from .files import located, quoted
from .formula import Formula, symbol
from .network import Network, read_network


def load(path: FilePath) -> "Model":
    """Read an SBML model, of level 2 or 3 core, as a JAX function on `solve_ode`.

    It covers reactions, compartments that change, amounts and concentrations, conversion factors,
    function definitions, initial assignments, assignment and rate rules, and events. Delays,
    algebraic rules, fast reactions, priorities, constraints, `rateOf` and packages that change the
    mathematics are refused by name. Use `jo.petab.load` for a model that comes with data.

    Args:
        path: The XML file.

    Returns:
        A `Model`.

    Raises:
        ValueError: If the file is invalid or unsupported, with its line and the cause.

    References:
        Keating and others (2020), "SBML Level 3: an extensible format for the exchange and reuse
        of biological models".

    Examples:
        >>> model = jo.sbml.load("examples/dosing/model.xml")
        >>> model.names[:3]
        ('plasma', 'gut', 'drug')
    """
    return Model(read_network(Path(path)), Path(path))


def given(name: str) -> Formula:
    """The symbol of a value that the caller supplies, as opposed to the model's id."""
    return symbol(f"given {name}")


def suggestion(name: str, choices: Collection[str]) -> str:
    close = difflib.get_close_matches(str(name)[:100], choices, 1)
    return f" Did you mean `{close[0]}`?" if close else ""


def read_values(params: Mapping[str, Scalar], allowed: Collection[str], what: str) -> Values:
    """The caller's values as scalars, each under the name of its `given` symbol."""
    if not hasattr(params, "keys"):
        raise TypeError(f"`params` must be a dict from ids to values, not {type(params).__name__}.")
    values = {}
    for name, value in params.items():
        if name not in allowed:
            raise ValueError(
                f"`params` has {quoted(name)}, which is no {what}.{suggestion(name, allowed)}"
            )
        value = as_array(value, f"params[{name!r}]")
        if value.ndim or value.dtype.kind not in "iuf":
            raise ValueError(
                f"params[{name!r}] must be one real number, but has shape {value.shape}"
                f" ({value.dtype}). Use jax.vmap for a batch."
            )
        values[given(name).name] = value.astype(jnp.result_type(float))
    return values


class Model:
    """An SBML model, from `jo.sbml.load`.

    Attributes:
        names: The ids of its compartments, species and global parameters.
    """

    def __init__(self, network: Network, path: Path) -> None:
        self.names = tuple(network.names)
        self._network, self._path = network, path
        self._programs: dict[Any, Callable[..., Any]] = {}
        with located(path):
            Equations(network, {})

    def __repr__(self) -> str:
        return f"<SBML model of {len(self.names)} ids, from {self._path.name!r}>"

    def simulate(
        self, ts: ArrayLike, params: Mapping[str, Scalar] | None = None, **options: Any
    ) -> dict[str, Array]:
        """Simulate from time 0. It works under `jit`, `vmap` and `grad`.

        Args:
            ts: The output times.
            params: Values, by id, that replace those of parameters, or the initial values of
                species and compartments. Initial assignments that use them follow.
            options: `rtol`, `atol`, `method` or `max_steps`, as in `solve_ode`.

        Returns:
            The values of each of `names` at `ts`. A species has the value of its id in formulas:
            an amount if it has `hasOnlySubstanceUnits`, and otherwise a concentration. Past a
            failure they are NaN, and outside `jit` a warning gives its time and cause.
        """
        params = {} if params is None else params
        network = self._network
        settable = network.symbols - network.rules.keys()
        values = read_values(params, settable, "id of the model without an assignment rule")
        require_integrator_options(options)
        ts = as_array(ts, "ts")
        if ts.ndim != 1 or ts.size == 0 or (is_concrete(ts) and not np.all(np.isfinite(ts))):
            raise ValueError(f"`ts` must be a vector of finite times, not {ts}.")
        ordered = is_concrete(ts) and bool(np.all(np.diff(np.asarray(ts), prepend=0) >= 0))
        key = frozenset(params.keys()), ordered
        if key not in self._programs:
            self._programs[key] = self._program(*key)
        limit = options.pop("max_steps", None)
        found, solution = self._programs[key](ts, values, options, limit)
        if solution is not None and is_concrete(solution) and not solution.success:
            warnings.warn(f"{self._path}: {solution.message}", RuntimeWarning, stacklevel=2)
        return {name: found[name] for name in self.names}

    def _program(self, names: Collection[str], ordered: bool) -> Callable[..., Any]:
        with located(self._path):
            equations = Equations(self._network, {name: given(name) for name in names})
            equations.require_values()
        outputs = {name: equations.plain(symbol(name)) for name in self.names}

        def run(
            ts: Array, values: Values, options: Any, limit: Any
        ) -> tuple[Values, Solution | None]:
            dynamics = Dynamics(equations, options | {"max_steps": limit})
            held, was_true = dynamics.start(values, 0.0)
            varying, solution = dynamics.advance(held, was_true, 0.0, ts, increasing=ordered)
            read = jax.vmap(lambda t, now: values_by_name(outputs, held | now, t))
            return read(ts.astype(float), varying), solution

        return jax.jit(run, static_argnums=3)


def require_integrator_options(options: Mapping[str, Any]) -> None:
    allowed = "rtol", "atol", "method", "max_steps"
    if unknown := [name for name in options if name not in allowed]:
        raise TypeError(f"`{unknown[0]}` is no option of the integrator: use one of {allowed}.")
