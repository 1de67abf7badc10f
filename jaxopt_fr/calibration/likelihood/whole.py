"""The likelihood of all the data."""

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from ...losses import norm_of
from ...tracing.record import Record
from .density import DensityTerm
from .squares import SquaresTerm

AnyTerm: TypeAlias = SquaresTerm | DensityTerm
Levels: TypeAlias = tuple[Array, ...]


class Likelihood(Record):
    """Terms that share out the flat data.

    Attributes:
        terms: One for each law.
        order: Where each datum lies once the terms' are put end to end, or None for one term.
        elapsed: How far along its first axis each datum lies, from 0 to 1.
    """

    terms: tuple[AnyTerm, ...]
    order: Array | None
    elapsed: Array

    @property
    def squares(self) -> SquaresTerm | None:
        """The only term, if it is one of least squares."""
        first = self.terms[0]
        return first if len(self.terms) == 1 and isinstance(first, SquaresTerm) else None

    @property
    def norm(self) -> float | None:
        """1 or infinity, if the loss is that norm of the whitened errors."""
        return None if self.squares is None else norm_of(self.squares.loss)

    @property
    def data(self) -> Array:
        return self.join([term.data for term in self.terms])

    @property
    def count(self) -> Array:
        return jnp.sum(~jnp.isnan(self.data), dtype=self.elapsed.dtype)

    @property
    def is_kinked(self) -> bool:
        return any(getattr(term, "smoothing", None) is not None for term in self.terms)

    def join(self, parts: Sequence[Array]) -> Array:
        """A vector over all the data, from one for each term."""
        return parts[0] if self.order is None else jnp.concatenate(parts)[self.order]

    def with_data(self, data: Array) -> "Likelihood":
        return self.replace(terms=tuple(t.replace(data=t.part(data)) for t in self.terms))

    def until(self, horizon: Array) -> "Likelihood":
        """The likelihood of the early data alone."""
        return self.with_data(jnp.where(self.elapsed <= horizon, self.data, jnp.nan))

    def smoothed(self, width: Array | None) -> "Likelihood":
        """The likelihood with its corners rounded over another width, or not at all."""

        def change(term: AnyTerm) -> AnyTerm:
            rounded = isinstance(term, DensityTerm) and term.smoothing is not None
            return term.replace(smoothing=width) if rounded else term

        return self.replace(terms=tuple(map(change, self.terms)))

    def estimate(self, params: Array, prediction: Array, *, smooth: bool = False) -> Levels:
        return tuple(t.estimate(params, t.part(prediction), smooth=smooth) for t in self.terms)

    def costs(self, params: Array, prediction: Array, levels: Levels) -> Array:
        """The negative log density of each datum."""
        pairs = zip(self.terms, levels, strict=True)
        return self.join([t.costs(params, t.part(prediction), level) for t, level in pairs])
