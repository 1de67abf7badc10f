"""The term of Gaussian noise, whose most likely fit is one of least squares."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...linalg.basics import divide, epsilon, matmul, tiny
from ...losses import Loss, norm_of
from ...noise import Law, LogNormal, Normal
from ...noise.special import HALF_LOG_TWO_PI
from ...tracing.program import Traced
from ...tracing.record import static
from .term import FittedNoise, Term, Weighting


class TracedLoss(Loss):
    """A user's loss, traced on this call so that it sees its current values."""

    function: Traced

    def transform(self, r: Array) -> Array:
        return self.function.in_any_mode(r)


class SquaresTerm(Term):
    """`Normal` or `LogNormal` noise that does not depend on the parameters.

    An estimated level has a closed form. `sigma`, `noise_covariance` and `loss` all end here.

    Attributes:
        whitening: One over each standard deviation, or the inverse Cholesky factor of a covariance.
        loss: What a whitened error costs in place of half its square.
        logarithmic: Whether the errors are those of the logarithms.
    """

    whitening: Array
    loss: Loss | None
    logarithmic: bool = static()

    @property
    def known(self) -> bool:
        return not self.estimated

    @property
    def link(self) -> str:
        return "log" if self.logarithmic else "identity"

    @property
    def deviations(self) -> Array:
        """The given standard deviation of each observation, or ones."""
        if self.whitening.ndim == 1:
            return 1 / self.whitening
        return jnp.linalg.norm(self.colour(jnp.eye(self.data.size, dtype=self.data.dtype)), axis=1)

    def errors(self, prediction: Array) -> Array:
        if self.logarithmic:
            top, bottom = (jnp.where(self.seen, v, 1) for v in (prediction, self.data))
            return jnp.log(top / jnp.where(bottom > 0, bottom, jnp.nan))
        return jnp.where(self.seen, prediction - jnp.where(self.seen, self.data, 0), 0)

    def whiten(self, errors: Array) -> Array:
        white = (
            self.whitening * errors if self.whitening.ndim == 1 else matmul(self.whitening, errors)
        )
        return jnp.where(self.seen, white, 0)

    def colour(self, white: Array) -> Array:
        """The errors that `whiten` maps to these."""
        if self.whitening.ndim == 1:
            return divide(white, self.whitening)
        return jax.scipy.linalg.solve_triangular(self.whitening, white, lower=True)

    def standardised(self, prediction: Array) -> Array:
        """The whitened errors, after any loss."""
        white = self.whiten(self.errors(prediction))
        return white if self.loss is None else self.loss.transform(white)

    def residuals(self, prediction: Array) -> Array:
        """A vector whose norm is least where the likelihood is greatest."""
        if norm_of(self.loss):
            return jnp.where(self.count > 0, self.whiten(self.errors(prediction)), jnp.nan)
        r = self.standardised(prediction)
        if self.groups is not None:
            # Its squared norm becomes N times the geometric mean of the variances.
            logs = self.per_entry(jnp.log(self.averages(self._squares(r))))
            r = r * jnp.exp((jnp.sum(jnp.where(self.seen, logs, 0)) / self.count - logs) / 2)
        return jnp.where(self.count > 0, r, jnp.nan)

    def _squares(self, standardised: Array) -> Array:
        if self.known:
            return standardised**2
        # An exact fit would have infinite likelihood, but no data is finer than its rounding.
        size = 1 if self.logarithmic else jnp.where(self.seen, self.data, 0)
        return standardised**2 + (epsilon(self.data) * size) ** 2 + tiny(self.data) ** 0.5

    def level(self, levels: Array) -> Array:
        """The estimated factor on the noise of each observation."""
        return jnp.ones_like(self.data) if self.known else self.per_entry(levels[:, 0])

    def estimate(self, params: Array, prediction: Array, *, smooth: bool = False) -> Array:
        if self.known:
            return self.no_levels()
        return jnp.sqrt(self.averages(self._squares(self.standardised(prediction))))[:, None]

    def costs(self, params: Array, prediction: Array, levels: Array) -> Array:
        """The negative log density of each observation, given the earlier ones."""
        level = self.level(levels)
        weights = self.whitening if self.whitening.ndim == 1 else jnp.diagonal(self.whitening)
        costs = self._squares(self.standardised(prediction)) / (2 * level**2) + HALF_LOG_TWO_PI
        costs = costs + jnp.log(level / jnp.where(self.seen, weights, 1))
        if self.logarithmic:
            costs = costs + jnp.log(jnp.where(self.seen, self.data, 1))
        return jnp.where(self.seen, costs, 0)

    def scoring(
        self, params: Array, prediction: Array, levels: Array, room: Array
    ) -> tuple[Array, Array]:
        z = self.standardised(prediction) / self.level(levels)
        return lax.stop_gradient(z), z - lax.stop_gradient(z)

    def weighting(self, params: Array, prediction: Array, levels: Array) -> Weighting:
        return lambda _, moved: self.whiten(self.errors(moved)) / self.level(levels)

    def computed(self, params: Array, prediction: Array) -> dict[str, Array]:
        return {}

    def describe(self, prediction: Array, fitted: FittedNoise) -> tuple[Array, Array, Array]:
        """The centre of the data, their noise level, and the errors that `chi2` sums."""
        return (
            prediction,
            self.deviations * self.level(fitted.levels),
            self.standardised(prediction),
        )

    def fitted_law(self, fitted: FittedNoise, *, unbiased: bool = False) -> Law:
        """The law of one observation by itself, with every argument known."""
        sigma = self.deviations * self.level(fitted.levels)
        if unbiased:
            sigma = sigma * jnp.sqrt(self.per_entry(fitted.inflation))
        return (LogNormal if self.logarithmic else Normal)().with_arguments({"sigma": sigma})

    def draw(self, key: Array, prediction: Array, fitted: FittedNoise) -> Array:
        """New data from the fitted law."""
        level = self.level(self.replace(loss=None).estimate(prediction, prediction))
        white = jax.random.normal(key, prediction.shape, prediction.dtype)
        return self.with_errors(prediction, white * level * self.per_entry(fitted.inflation) ** 0.5)

    def with_errors(self, prediction: Array, white: Array) -> Array:
        """The data that lie this far from the prediction, in whitened terms."""
        errors = self.colour(white)
        data = prediction * jnp.exp(errors) if self.logarithmic else prediction + errors
        return jnp.where(self.seen, data, jnp.nan)
