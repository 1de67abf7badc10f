import subprocess
import sys
from pathlib import Path

import pytest

import jaxopt_fr as jo

SCRIPT = """
import sys, jax, numpy as np, jaxopt_fr as jo
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
rate, times = float(sys.argv[2]), np.arange(5.0)
model = lambda k: jo.solve_ode(lambda t, y: -k * y, 1.0, times, method=jo.ode.Tsit5())
assert abs(jo.calibrate(model, np.exp(-rate * times), 1.0, starts=4).params - rate) < 1e-5
assert abs(jo.minimize(lambda x: (x - rate) ** 2, 0.0).x - rate) < 1e-8
print(events.count("cache_hits"), events.count("cache_misses"))
"""


@pytest.mark.exhaustive
def test_a_new_process_with_new_data_finds_everything_in_the_persistent_cache(tmp_path):
    def hits_and_misses(rate):
        command = [sys.executable, "-c", SCRIPT, str(tmp_path), str(rate)]
        output = subprocess.check_output(command, cwd=Path(jo.__file__).parents[1])
        return tuple(map(int, output.split()))

    _, compiled = hits_and_misses(0.5)
    assert compiled > 0 and hits_and_misses(0.7) == (compiled, 0)
