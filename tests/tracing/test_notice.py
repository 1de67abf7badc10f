import time

import jax.numpy as jnp

from jaxopt_fr.tracing import notice
from jaxopt_fr.tracing.compiling import compiled


def test_only_a_long_compilation_says_so(monkeypatch, capsys):
    @compiled
    def slow_to_trace(x):
        began = time.process_time()
        while time.process_time() - began < 0.2:
            time.sleep(0)
        return x + 1

    slow_to_trace(jnp.ones(1))
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(notice, "_QUIET_SECONDS", 0.05)
    slow_to_trace(jnp.ones(1))
    assert capsys.readouterr().err == ""
    slow_to_trace(jnp.ones(2))
    assert capsys.readouterr().err.count("still compiling") == 1
