"""Find the turns of a Python loop in a traced program, and how values pass between them."""

import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from .fingerprint import parameters_key
from .jaxprs import equations, inner_jaxprs

# With its second derivatives, a stretch of this many equations takes XLA seconds.
LEAST_SAVING = 400
_LEAST_TURNS, _LONGEST_TURN = 4, 4000
# A turn may use the results of this many before it, as a multistep scheme does.
_LONGEST_LAG = 4
# The best period is usually right. The next few cover loops that alternate between two bodies.
_CANDIDATES = 4
# To stack a value for each turn, or to take one from each, costs about this many equations a turn.
_CROSSING_COST = 3
_WEIGHTS: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


class Source(NamedTuple):
    """Where an operand comes from.

    With a `place`, it is that result of the turn `lag` before, and `atoms` serve the first turns.
    Otherwise `atoms` has one value from outside the loop for each turn, or one for all.
    """

    atoms: tuple[Any, ...]
    place: int | None = None
    lag: int = 0


class Loop(NamedTuple):
    """The equations of each turn, from index `start`, and the sources of each one's operands."""

    start: int
    turns: list[Sequence[JaxprEqn]]
    sources: list[list[Source]]


def weight(eqn: JaxprEqn) -> int:
    """The equations that it stands for."""
    for body in (bodies := inner_jaxprs(eqn)):
        if body not in _WEIGHTS:
            _WEIGHTS[body] = sum(1 for _ in equations(body))
    return 1 + sum(_WEIGHTS[body] for body in bodies)


def results(turn: Sequence[JaxprEqn]) -> list[Any]:
    return [var for eqn in turn for var in eqn.outvars]


def loops_in(eqns: Sequence[JaxprEqn], outputs: Sequence[Any]) -> list[Loop]:
    """The loops that are worth rolling, which do not overlap."""
    weights = np.cumsum([0, *map(weight, eqns)])
    if weights[-1] < LEAST_SAVING:
        return []
    numbers: dict[Hashable, int] = {}
    tokens = np.array([numbers.setdefault(_token(eqn), len(numbers)) for eqn in eqns])
    last_use = last_uses(eqns, outputs)

    def within(first: int, end: int) -> list[Loop]:
        candidates = sorted(_periodic(tokens, weights, first, end), reverse=True)[:_CANDIDATES]
        for _, start, period, count in candidates:
            # The first turn often differs, since it starts from other values.
            for at in (start, start + period):
                loop = _as_loop(eqns, at, period, count - (at > start))
                if loop is not None and _saving(loop, last_use) >= LEAST_SAVING:
                    return [*within(first, at), loop, *within(start + period * count, end)]
        if not candidates:
            return []
        _, start, period, count = candidates[0]
        return within(first, start) + within(start + period * count, end)

    return within(0, len(eqns))


def last_uses(eqns: Sequence[JaxprEqn], outputs: Sequence[Any]) -> dict[Any, int]:
    operands = [*(eqn.invars for eqn in eqns), outputs]
    return {a: i for i, atoms in enumerate(operands) for a in atoms if not isinstance(a, Literal)}


def _token(eqn: JaxprEqn) -> Hashable:
    """What is the same in every turn and quick to compare. Where a slice begins may differ."""
    if eqn.effects:
        return object()
    types = tuple(
        (getattr(atom.aval, "shape", None), getattr(atom.aval, "dtype", None))
        for atom in (*eqn.invars, *eqn.outvars)
    )
    if eqn.primitive.name == "slice" and set(eqn.params["strides"] or ()) <= {1}:
        return eqn.primitive, types
    details = eqn.params.get("name") if inner_jaxprs(eqn) else parameters_key(eqn)
    return eqn.primitive, types, details


def _periodic(
    tokens: np.ndarray, weights: np.ndarray, first: int, end: int
) -> Iterator[tuple[int, int, int, int]]:
    """For each period, its longest stretch: what that would save, its start, period and turns."""
    part = tokens[first:end]
    for period in range(1, min(part.size // _LEAST_TURNS, _LONGEST_TURN) + 1):
        same = part[period:] == part[:-period]
        if np.count_nonzero(same) < (_LEAST_TURNS - 1) * period:
            continue
        breaks = np.concatenate([[-1], np.flatnonzero(~same), [same.size]])
        longest = int(np.argmax(np.diff(breaks)))
        start = first + int(breaks[longest]) + 1
        count = int(breaks[longest + 1] - breaks[longest] - 1) // period + 1
        saving = int(weights[start + period] - weights[start]) * (count - 1)
        if count >= _LEAST_TURNS and saving >= LEAST_SAVING:
            yield saving, start, period, count


def _as_loop(eqns: Sequence[JaxprEqn], start: int, period: int, count: int) -> Loop | None:
    """The stretch as a loop, if every turn does the same to values from the same places."""
    turns = [eqns[start + k * period : start + (k + 1) * period] for k in range(count)]
    made = {var: (k, i) for k, turn in enumerate(turns) for i, var in enumerate(results(turn))}
    sources = []
    for copies in zip(*turns, strict=True):
        if inner_jaxprs(copies[0]) and len(set(map(parameters_key, copies))) > 1:
            return None
        found = [_source(atoms, made) for atoms in zip(*(e.invars for e in copies), strict=True)]
        atoms = (*copies[0].invars, *copies[0].outvars)
        numeric = all(isinstance(getattr(a.aval, "dtype", None), np.dtype) for a in atoms)
        if not numeric or any(source is None for source in found):
            return None
        sources.append(found)
    return Loop(start, turns, sources)  # type: ignore[arg-type]


def _source(atoms: tuple[Any, ...], made: dict[Any, tuple[int, int]]) -> Source | None:
    origins = [None if isinstance(atom, Literal) else made.get(atom) for atom in atoms]
    if origins[-1] is None:
        if any(origins):
            return None
        return Source(atoms[:1] if len(set(map(_identity, atoms))) == 1 else atoms)
    lag, place = len(atoms) - 1 - origins[-1][0], origins[-1][1]
    regular = origins == [None] * lag + [(k, place) for k in range(len(atoms) - lag)]
    return Source(atoms[:lag], place, lag) if regular and lag <= _LONGEST_LAG else None


def _identity(atom: Any) -> Hashable:
    return np.asarray(atom.val).tobytes() if isinstance(atom, Literal) else atom


def used_later(loop: Loop, last_use: dict[Any, int]) -> tuple[list[int], list[int]]:
    """The places of the results that are used after the loop: from any turn, and the last only."""
    end = loop.start + len(loop.turns) * len(loop.turns[0])
    used = np.array([[last_use.get(var, 0) >= end for var in results(t)] for t in loop.turns])
    early = used[:-1].any(axis=0)
    return np.flatnonzero(early).tolist(), np.flatnonzero(used[-1] & ~early).tolist()


def _saving(loop: Loop, last_use: dict[Any, int]) -> int:
    stacked = {
        source.atoms[-1]
        for sources in loop.sources
        for source in sources
        if source.place is None and source.atoms[1:] and not isinstance(source.atoms[-1], Literal)
    }
    crossings = len(stacked) + len(used_later(loop, last_use)[0])
    return (sum(map(weight, loop.turns[0])) - _CROSSING_COST * crossings) * (len(loop.turns) - 1)
