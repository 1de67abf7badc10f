"""Twin experiments: calibrate on synthetic data, whose true parameters are known."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ...aliases import Key, Prefix, PyTree
from ...core.versioned import versioned
from ...driver.parallel import map_in_parallel
from ...inputs.arguments import read_start
from ...inputs.functions import numeric_output, trace_user
from ...inputs.options import read_key
from ...inputs.trees import Layout
from ...noise import Law
from ...tracing.record import Record, is_concrete
from .. import report
from ..calibrate import calibrate
from ..likelihood.reading import read_likelihood
from ..likelihood.term import FittedNoise
from ..observed import Observed


@versioned
class TwinExperiment(Record):
    """What many synthetic calibrations found. All fields but `success` are shaped like the truth.

    Attributes:
        truth: The true parameters.
        estimates: The fitted ones, stacked along the replicates.
        success: Which replicates converged.
        recovery: The share of all replicates that converged within `recovered_within` of the truth.
        bias, spread: The mean error and the standard deviation of the estimates that converged.
        coverage: The share of all replicates that converged with the truth inside their interval.
    """

    truth: PyTree
    estimates: PyTree
    success: Array
    recovery: PyTree
    bias: PyTree
    spread: PyTree
    coverage: PyTree

    def summary(self) -> str:
        """A table with a row for each parameter."""
        fields = self.truth, self.bias, self.spread, self.recovery, self.coverage
        layout = Layout.of_variables(self.truth, "truth")
        columns = [layout.flatten(jax.device_get(field)) for field in fields]
        table = [["parameter", "truth", "bias", "spread", "recovery", "coverage"]]
        for name, truth, bias, scatter, *shares in zip(layout.names("p"), *columns, strict=True):
            table.append(
                [
                    name,
                    f"{truth:.6g}",
                    f"{bias:.3g}",
                    f"{scatter:.3g}",
                    *(f"{s:.1%}" for s in shares),
                ]
            )
        converged = f"{int(self.success.sum())} of {self.success.size}"
        title = f"Twin experiment: {converged} replicates converged"
        return report.as_text(report.Report(title, table, []))


def twin_experiment(
    model: Callable[[PyTree], PyTree],
    truth: PyTree,
    noise: Law | Prefix,
    *,
    key: Key,
    replicates: int = 200,
    observed: Prefix = True,
    guess: PyTree = None,
    level: float = 0.95,
    recovered_within: float = 0.05,
    mesh: Mesh | None = None,
    progress: bool = True,
    assumed_noise: Law | Prefix = None,
    **options: Any,
) -> TwinExperiment:
    """Calibrate a model on many noisy copies of its own output, in one batch.

    Use it before collecting data, to learn whether an observation plan can determine the
    parameters, and whether their error bars can be trusted. It takes the model and the noise law
    to be right, and by default starts at the truth, so it shows the best that real data can do.

    Args:
        model: As in `calibrate`. Its output times are the observation plan.
        truth: The parameters that make the data.
        noise: The standard deviation of normal noise, as a pytree prefix of the output, or laws
            as in `calibrate`, with none of their arguments left to estimate.
        key: The PRNG key or seed of the noise.
        replicates: How many data sets to fit.
        observed: Booleans, as a pytree prefix of the output, that leave some of it unobserved.
        guess: Where each fit starts; by default at the truth.
        level: The level of the confidence intervals whose coverage is counted.
        recovered_within: The relative error up to which a parameter counts as recovered.
        mesh, progress: As in `multistart`.
        assumed_noise: The `noise` of each fit. By default it is the laws that make the data or,
            for a standard deviation, normal noise of unknown level.
        **options: Passed to `calibrate`.

    Returns:
        A `TwinExperiment`.

    References:
        Morris, White and Crowther (2019), Using simulation studies to evaluate statistical
        methods, for bias, spread and coverage as measures of an estimator.

    Examples:
        >>> line = lambda slope: slope * np.arange(1.0, 9)
        >>> found = jo.twin_experiment(line, 144.0, jo.noise.Poisson(), key=0, replicates=400)
        >>> print(f"{found.spread:.0f}")
        2
    """
    layout, target = read_start(truth, "truth")
    clean = numeric_output(
        model(layout.unflatten(jnp.asarray(target))), "model", allow_complex=True
    )
    outputs = Observed.of(clean, "model")
    seen = outputs.broadcast(observed, True, "observed") != 0
    if _has_laws(noise):
        copies = _draw(noise, outputs, layout, target, clean, seen, read_key(key), replicates)
        if assumed_noise is None and not {"sigma", "noise_covariance"} & set(options):
            assumed_noise = noise
    else:
        deviations = outputs.broadcast(noise, 0.0, "noise")
        if is_concrete(deviations) and not np.all(np.asarray(deviations) >= 0):
            raise ValueError(
                f"`noise` is a standard deviation, so it must not be negative: {noise!r}."
            )
        draws = jax.random.normal(read_key(key), (replicates, seen.size), outputs.layout.dtype)
        signal = jnp.where(seen, outputs.flatten(clean), jnp.nan)
        copies = signal[None, :] + deviations[None, :] * draws

    def replicate(data: Array) -> tuple[Array, ...]:
        start = truth if guess is None else guess
        fit = calibrate(model, outputs.unflatten(data), start, noise=assumed_noise, **options)
        estimate, lower, upper = map(layout.flatten, (fit.params, *fit.confidence_intervals(level)))
        close = jnp.abs(estimate - target) <= recovered_within * jnp.where(
            target == 0, 1, jnp.abs(target)
        )
        return (
            estimate,
            fit.success,
            close & fit.success,
            (lower <= target) & (target <= upper) & fit.success,
        )

    job = trace_user(replicate, (), "model", outputs.parts.vector)
    estimates, success, *shares = map_in_parallel(job, copies, mesh, progress)
    kept = jnp.where(success[:, None], estimates, jnp.nan)
    recovery, coverage = (jnp.mean(share, axis=0, dtype=layout.dtype) for share in shares)
    statistics = (
        recovery,
        jnp.nanmean(kept, axis=0) - target,
        jnp.nanstd(kept, axis=0, ddof=1),
        coverage,
    )
    fields = map(layout.unflatten, (target, estimates, *statistics))
    truth, estimates, recovery, bias, scatter, coverage = fields
    return TwinExperiment(truth, estimates, success, recovery, bias, scatter, coverage)


def _has_laws(noise: Any) -> bool:
    leaves = jax.tree.leaves(noise, is_leaf=lambda node: isinstance(node, Law))
    return any(isinstance(leaf, Law | type) for leaf in leaves)


def _draw(
    laws: Any,
    outputs: Observed,
    layout: Layout,
    params: Array,
    clean: PyTree,
    seen: Any,
    key: Array,
    count: int,
) -> Array:
    """Copies of the flat data, drawn from the laws about the model's output."""
    prediction = jnp.asarray(outputs.flatten(clean))
    plan = (np if is_concrete(seen) else jnp).where(seen, 1, np.nan).astype(prediction.dtype)
    likelihood = read_likelihood(plan, outputs, layout, laws, check_data=False)
    parts = []
    for term, own in zip(
        likelihood.terms, jax.random.split(key, len(likelihood.terms)), strict=True
    ):
        if term.estimated:
            raise ValueError(
                f"`noise` makes the data, so {term.title} needs a value for `{term.estimated[0]}`."
                " To estimate it in each fit, pass the law without one as `assumed_noise`."
            )
        one, centre = jnp.ones(1, prediction.dtype), term.part(prediction)
        known = FittedNoise(term.no_levels(), term.computed(jnp.asarray(params), centre), one, one)
        parts.append(
            jax.vmap(term.draw, (0, None, None))(jax.random.split(own, count), centre, known)
        )
    copies = jax.vmap(likelihood.join)(parts)
    if is_concrete(copies) and (wrong := np.isnan(copies).any(axis=0) & np.asarray(seen)).any():
        index = int(np.argmax(wrong))
        raise ValueError(
            f"`noise` cannot make {outputs.name(index)} from the prediction {prediction[index]:g}."
        )
    return copies
