import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from jaxopt_fr.api import spreading
from tests.problems import close

STARTS = np.linspace(-2, 2, 38)


def well(x0, tilt=0.3):
    return jo.minimize(lambda x: (x**2 - 1) ** 2 + tilt * x, x0)


def test_minima_are_counted_and_agree_with_vmap(capsys):
    found, batch = jo.multistart(well, STARTS), jax.vmap(well)(STARTS)
    close(found.results.x, batch.x, 1e-12)
    roots = np.sort(np.roots([4, 0, -4, 0.3]))
    close([minimum.x for minimum in found.minima], roots[[0, 2]])
    assert [minimum.hits for minimum in found.minima] == [np.sum(batch.x < 0), np.sum(batch.x > 0)]
    assert found.best.fun == batch.fun.min() and "2 distinct minima" in repr(found)
    assert capsys.readouterr() == ("", "")


def test_the_best_is_differentiable_inside_jit():
    value, slope = jax.jit(
        jax.grad(
            lambda tilt: (lambda best: (best.fun, best.x))(
                jo.multistart(lambda x0: well(x0, tilt), STARTS).best
            ),
            has_aux=True,
        )
    )(0.3)
    close(value, slope)


def test_failures_never_win():
    found = jo.multistart(well, np.where(STARTS < 1, np.nan, STARTS))
    assert found.best.success and jnp.sum(found.results.success) == np.sum(STARTS >= 1)


def test_a_terminal_gets_a_progress_bar(monkeypatch, capsys):
    monkeypatch.setattr(spreading, "_QUIET_SECONDS", 0)
    for stream in (sys.stdout, sys.stderr):
        monkeypatch.setattr(stream, "isatty", lambda: True)
    jo.multistart(well, STARTS)
    assert "solve/s" in capsys.readouterr().err


def _run_workers(count, devices, *arguments):
    script, root = Path(__file__).with_name("mesh_worker.py"), Path(__file__).parents[2]
    settings = {
        "JAX_NUM_CPU_DEVICES": str(devices),
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": str(root),
    }
    direct = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen(
            [sys.executable, script, *arguments, str(rank)],
            env=direct | settings,
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(count)
    ]
    try:
        return [worker.communicate(timeout=240)[0].splitlines()[-1:] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


def test_a_mesh_of_simulated_devices():
    assert _run_workers(1, 4) == [["same on 4 devices"]]


@pytest.mark.slow
def test_a_mesh_of_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert _run_workers(2, 1, address) == [["same on 2 devices"]] * 2
