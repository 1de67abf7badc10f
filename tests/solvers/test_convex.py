import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_fr as jo
from jaxopt_fr import Status
from jaxopt_fr import solvers as S
from jaxopt_fr.cones import PSD, Free, Nonnegative, SecondOrder, Zero
from tests.problems import close, name, slope_by_differences
from tests.random_programs import FLAVOURS, by_clarabel, program, project

POLYHEDRAL = [Zero(3), Nonnegative(25)]
CURVED = {
    "socp": [Zero(2), SecondOrder(4), Nonnegative(5), SecondOrder(4), SecondOrder(7)],
    "sdp": [PSD(5), Zero(2), Nonnegative(3), PSD(3)],
}
KINDS = {
    "lp": None,
    "simplex": S.Simplex(),
    "qp": None,
    "active set": S.ActiveSet(),
    "socp": None,
    "sdp": None,
}


def solve(kind, P, c, A, b):
    """The result, and the duals and the certificate's duals as vectors."""
    if kind in CURVED:
        found = jo.solve_conic(c, A, b, CURVED[kind], P=P)
        return found, found.multipliers.ineq, found.certificate.multipliers.ineq
    rows = {"A": A[:3], "b": b[:3], "G": A[3:], "h": b[3:], "solver": KINDS[kind]}
    found = jo.solve_lp(c, **rows) if kind in ("lp", "simplex") else jo.solve_qp(P, c, **rows)
    return found, *(
        jnp.r_[pulls.eq, pulls.ineq] for pulls in (found.multipliers, found.certificate.multipliers)
    )


@pytest.mark.parametrize("kind", KINDS)
def test_random_programs(kind):
    rng, cones = np.random.default_rng(0), CURVED.get(kind, POLYHEDRAL)
    for flavour in FLAVOURS * 6:
        quadratic = kind in ("qp", "active set") or (kind in CURVED and rng.random() < 0.5)
        P, c, A, b, value = program(rng, 10, cones, flavour, quadratic)
        found, z, _ = solve(kind, P, c, A, b)
        assert found.success, (flavour, found)
        close(found.fun / value, 1, 1e-8)
        assert abs(found.gap) < 1e-7 * abs(value)
        if flavour != "badly scaled":
            close(found.fun, by_clarabel(P, c, A, b, cones).obj_val)
            close(P @ found.x + c + z @ A, 0)

        P, c, A, b, _ = program(rng, 10, cones, flavour, quadratic, "infeasible")
        found, _, z = solve(kind, P, c, A, b)
        assert found.status == Status.INFEASIBLE, (flavour, found)
        close([b @ z, *(z @ A / (abs(z) @ abs(A)))], np.r_[-1, np.zeros(10)])
        close(project(cones, -np.asarray(z)), 0)

        P, c, A, b, _ = program(rng, 10, cones, flavour, quadratic, "unbounded")
        found = solve(kind, P, c, A, b)[0]
        assert found.status == Status.UNBOUNDED, (flavour, found)
        ray = np.asarray(found.certificate.ray)
        close(c @ ray, -1)
        close((project(cones, -A @ ray) + A @ ray) / (abs(A) @ abs(ray)), 0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["qp", "socp", "sdp"])
def test_derivatives_in_all_the_data(kind):
    rng = np.random.default_rng(3)
    P, c, A, b, _ = program(rng, 10, CURVED.get(kind, POLYHEDRAL), quadratic=True)
    # Room around the planted solution makes the active constraints independent.
    data = P, c, A, b + project(CURVED.get(kind, POLYHEDRAL), rng.normal(size=(b.size,)) + 3) / 3
    pushes = tuple(rng.normal(size=part.shape) for part in data)

    def total(t):
        found = solve(
            kind, *(jnp.asarray(part) + t * push for part, push in zip(data, pushes, strict=True))
        )[0]
        return jnp.sum(jnp.sin(found.x)) + found.fun

    both = jax.jit(jax.value_and_grad(total))
    close(both(0.0)[1], slope_by_differences(lambda t: both(t)[0], 0.0, step=1e-4), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [S.InteriorPoint(), S.Simplex()], ids=name)
def test_linear_programs_of_the_course(solver):
    def solve(c, A=(0, 0), b=0, G=np.zeros((3, 2)), h=np.ones(3)):
        A, b = np.broadcast_to(A, (2, 2)), np.broadcast_to(b, 2)
        return jo.solve_lp(c, A=A, b=b, G=G, h=h, bounds=(0, None), solver=solver)

    found = solve([-4, -5], G=[[2, 1], [1, 2], [0, 1]], h=[800, 700, 300])
    close([*found.x, found.fun, *found.multipliers.ineq], [300, 200, -2200, 1, 2, 0], 1e-9)
    assert solve([-1, 1], A=[0, 1], b=1).status == Status.UNBOUNDED
    both_infeasible = jo.solve_lp([-1, -3], A=[[1, 2], [1, 2]], b=[1, 2], solver=solver)
    assert both_infeasible.status == Status.INFEASIBLE


def test_the_simplex_method_does_not_cycle_and_ends_on_a_vertex():
    """Beale's example, then the same rows with an objective that is flat on a whole face."""
    G, h = np.array([[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0]]), np.array([0.0, 0, 1])
    for c in ([-0.75, 20, -0.5, 6], [0.0, 0, -1, 0]):
        found = jo.solve_lp(c, G=G, h=h, bounds=(0, None), solver=S.Simplex())
        assert found.success
        close(found.fun, scipy.optimize.linprog(c, G, h).fun)
        rows = np.r_[G, -np.eye(4)]
        assert (
            np.linalg.matrix_rank(rows[np.abs(rows @ found.x - np.r_[h, np.zeros(4)]) < 1e-9]) == 4
        )


@pytest.mark.slow
def test_a_semidefinite_program_with_no_interior():
    """Exercise 4.4.1: the least X₁₁ with X₁₂ = a and X₂₂ = 0. Only a = 0 is feasible."""

    def solve(a):
        return jo.solve_conic([1.0], *jo.cones.lmi([[0, a], [a, 0]], [np.diag([1.0, 0])]))

    assert solve(0.0).success
    close(solve(0.0).fun, 0)
    assert not solve(1.0).success


@pytest.mark.slow
def test_a_lyapunov_inequality():
    """The X of least trace with AᵀX + XA + I ⪯ 0 solves the Lyapunov equation."""
    basis = np.asarray(PSD(2).unpack(np.eye(3)))

    def solve(A):
        decay, _, cone = jo.cones.lmi(-np.eye(2), [-(A.T @ E + E @ A) for E in basis])
        rows, side = np.r_[decay, -np.eye(3)], np.r_[cone.pack(-np.eye(2)), np.zeros(3)]
        return jo.solve_conic(np.trace(basis, axis1=1, axis2=2), rows, side, [cone, cone])

    A = np.array([[-1.0, 2], [0, -3]])
    close(PSD(2).unpack(solve(A).x), scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(2)))
    assert solve(-A).status == Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize(
    "cone", [Zero(3), Free(3), Nonnegative(3), SecondOrder(3), PSD(2)], ids=name
)
def test_a_vector_splits_between_a_cone_and_its_polar(cone):
    for v in np.random.default_rng(0).normal(size=(10, 3)):
        inside, polar = cone.project(v), -cone.dual().project(-v)
        close([*(inside + polar), inside @ polar], [*v, 0], 1e-10)


@pytest.mark.slow
def test_bounds_their_duals_and_their_derivatives():
    def solution(upper):
        found = jo.solve_qp(
            np.eye(3), [-2, 1, -0.5], bounds=([0, 0, None], jnp.array([upper, jnp.inf, 9]))
        )
        return found.x, found

    slope, found = jax.jacrev(solution, has_aux=True)(1.0)
    close(
        [found.x, found.multipliers.lower, found.multipliers.upper, slope],
        [[1, 0, 0.5], [0, 1, 0], [1, 0, 0], [1, 0, 0]],
    )


def test_no_constraints_and_a_traced_nonconvex_program():
    solve = jax.jit(lambda P: jo.solve_qp(P, np.array([1.0, -2])))
    close(solve(2 * np.eye(2)).x, [-0.5, 1])
    assert solve(np.diag([1.0, 0])).status == Status.UNBOUNDED
    assert not solve(np.diag([1.0, -1])).success


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jo.solve_lp(np.ones(3000)), "limit is 2000 variables"),
        (lambda: jo.solve_lp([1, 2], G=np.eye(2)), "`G` and `h` go together"),
        (lambda: jo.solve_lp([1, 2], A=np.eye(3), b=np.ones(3)), r"`A` has shape \(3, 3\)"),
        (lambda: jo.solve_qp(-np.eye(2), [1, 2]), "positive semidefinite"),
        (lambda: jo.solve_qp([[2, 1], [0, 2]], [1, 2]), "whole symmetric"),
        (lambda: jo.solve_qp(np.eye(2), [1, 2], solver=S.Simplex()), "ActiveSet"),
        (lambda: jo.solve_conic([1], np.ones((4, 1)), np.ones(4), [PSD(2)]), "take 3 rows"),
    ],
)
def test_misuse(call, message):
    with pytest.raises(ValueError, match=message):
        call()
