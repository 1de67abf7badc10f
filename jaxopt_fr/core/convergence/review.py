"""A second look at a stop that the local model cannot vouch for.

A review asks for visits to other points, one at a time, and the loop makes them with the solver's
own step, so that the model is compiled only once. It ends with a lower point to go on from, or
with a verdict. An ordinary minimum gets no review, and pays nothing for it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...linalg.basics import select
from ..problem import Problem
from ..solver import State
from ..status import Status, first_that_holds
from . import kinks, survey
from .lengths import default_tolerance
from .runaway import is_endless

# Each restart has lowered f. A solver that keeps stopping short is not going to arrive.
_MOST_RESTARTS = 10


class Review(NamedTuple):
    """`state` is the stop under review. Its kink, if any, is followed before the survey is made."""

    state: State
    kink: kinks.Kink
    survey: survey.Survey
    on_kink: Array
    margin: Array
    restarts: Array


class Request(NamedTuple):
    """What the loop is to do next. With neither `visit` nor `restart`, the review's state is final.

    A visit evaluates x and then descends for at most `iterations`, or until f is below `target`.
    """

    visit: Array
    restart: Array
    x: Array
    iterations: Array
    target: Array


def _is_accepted(state: State) -> Array:
    return (state.status == Status.CONVERGED) | ((state.status == Status.STALLED) & state.settled)


def _is_singular(problem: Problem, state: State) -> Array:
    if problem.seeks_root:
        return jnp.array(True)
    # JᵀJ is convex even at a maximum, where a symmetric start leaves a variable just as it was.
    unmoved = (state.x == state.origin.x) & problem.free(state.x, state.grad)
    unmoved = unmoved & ~survey.idle_variables(problem, state)
    return ~jnp.asarray(state.accuracy.regular) | (jnp.any(unmoved) & (problem.fun is None))


def is_doubtful(problem: Problem, state: State) -> Array:
    """Whether a stop needs a review. The state must hold the `curvature` that `verify` gives."""
    stalled = (state.status == Status.STALLED) & ~state.settled
    if problem.seeks_root:
        return stalled
    blind = _is_singular(problem, state) | jnp.any(survey.idle_variables(problem, state))
    if problem.fun is None:
        # Nothing is lower than residuals that vanish, or that the next step would cancel.
        near = state.error <= default_tolerance(state.x) ** 0.5
        removable = jnp.where(near, 2 * state.accuracy.decrease, 0) + state.accuracy.noise
        blind = blind & (state.fun > removable)
    # A solve that has run off down an endless valley already has its verdict.
    endless = is_endless(problem, state, jnp.array(True), jnp.array(False))
    return (stalled | (_is_accepted(state) & blind)) & ~(endless & _is_accepted(state))


def begin(problem: Problem, state: State, steepest: Array, restarts: Array) -> Review:
    """Open the review of a stop. `steepest` is each variable's largest slope on the way to it."""
    assert state.curvature is not None
    # The gradient of a root solver is a stand-in, and at its stall the true one is zero.
    level = state.replace(grad=jnp.zeros_like(state.x)) if problem.seeks_root else state
    kink, weakest = kinks.begin_kink(problem, level, state.curvature)
    lines = survey.begin_survey(problem, state, steepest, weakest, _is_singular(problem, state))
    on_kink = ~_is_accepted(state) & (not problem.seeks_root)
    return Review(state, kink, lines, on_kink, survey.noise_margin(state, restarts), restarts)


def blank(problem: Problem, state: State) -> Review:
    """Zeros in the shape of a review."""
    shapes = jax.eval_shape(lambda s: begin(problem, s, s.grad, jnp.int32(0)), state)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def observe(problem: Problem, review: Review, seen: State) -> Review:
    """The review after the visit that it asked for."""
    kink, lines = review.kink, review.survey

    def recorded() -> tuple[kinks.Kink, survey.Survey]:
        return kink, survey.record(problem, review.state, lines, seen, review.margin)

    if problem.seeks_root:
        kink, lines = recorded()
    else:
        kink, lines = lax.cond(review.on_kink, lambda: (kinks.learn(kink, seen), lines), recorded)
    return review._replace(kink=kink, survey=lines)


def decide(problem: Problem, review: Review) -> tuple[Review, Request]:
    """The next request, and the review with its verdict in `state` if there is none."""
    if not problem.seeks_root:
        review = lax.cond(review.on_kink, partial(_follow_kink, problem), lambda r: r, review)
    state, lines = review.state, review.survey
    # The edge of a plateau is only tried to keep it from passing for a minimum.
    plateau = survey.is_plateau(problem, state, lines)
    lines = lines._replace(reach=jnp.where(plateau & lines.is_last, 0, lines.reach))
    x, iterations = survey.next_visit(problem, state, lines)
    visit = review.on_kink | ~lines.finished
    lower = ~visit & (lines.fun < state.fun - review.margin)
    restart = lower & (review.restarts < _MOST_RESTARTS)
    request = Request(
        visit,
        restart,
        jnp.where(review.on_kink, review.kink.trial, jnp.where(visit, x, lines.x)),
        jnp.where(review.on_kink, 0, iterations),
        state.fun - review.margin,
    )
    adrift = ~jnp.asarray(state.accuracy.regular) & survey.has_drifted(state)
    refuted = ~visit & (lower | adrift | plateau)
    state = state.replace(
        status=first_that_holds((refuted, Status.STALLED), otherwise=state.status),
        settled=state.settled & ~refuted,
    )
    return review._replace(state=state, restarts=review.restarts + restart), request


def _follow_kink(problem: Problem, review: Review) -> Review:
    state = review.state
    kink = kinks.plan(problem, state, review.kink)
    margin = jnp.where(kinks.has_landed(problem, state, kink.x), 0, review.margin)
    gained = kink.fun < state.fun - margin
    # A search that got somewhere without a proof may have left the kink: the solver goes on.
    onward = kink.finished & ~kink.certified & gained
    lines = review.survey._replace(
        x=kink.x, fun=kink.fun, reach=jnp.where(onward, 0, review.survey.reach)
    )
    arrived = state.replace(
        x=kink.x,
        fun=kink.fun,
        grad=jnp.where(kink.certified, kinks.mixed_gradient(kink), kink.grad),
        settled=kink.certified,
    )
    state = select(kink.finished & ~onward, arrived, state)
    margin = jnp.where(onward, margin, review.margin)
    return Review(state, kink, lines, ~kink.finished, margin, review.restarts)
