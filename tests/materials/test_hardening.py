import numpy as np
import pytest
from scipy.integrate import solve_ivp

from cpcal_helpers.crystal.materials.hardening import LAWS

# The keys of each law, and dg/d(weighted slip) as a function of g and the total slip.
CASES = [
    ("recovery", {"g0": 100, "H": 6000, "ratio": 0.5}, lambda g, total: 6000 - 30 * g),
    ("recovery", {"g0": 100, "H": 6000, "Hd": 90}, lambda g, total: 6000 - 90 * g),
    (
        "voce",
        {"tau0": 100, "tau1": 40, "theta0": 3000, "theta1": 200},
        lambda g, total: 200 + (2800 + 200 * 75 * total) * np.exp(-75 * total),
    ),
    (
        "phenopowerlaw",
        {"g0": 100, "g_inf": 180, "h0": 9000, "a": 2.25},
        lambda g, total: 9000 * (1 - g / 180) ** 2.25,
    ),
    (
        "phenopowerlaw",
        {"g0": 100, "g_inf": 60, "h0": 900, "a": 1.5},
        lambda g, total: -900 * (g / 60 - 1) ** 1.5,
    ),
]


@pytest.mark.parametrize("latent", [1.0, 1.4])
@pytest.mark.parametrize(("name", "keys", "slope"), CASES)
def test_small_steps_follow_the_rate_equation(name, keys, slope, latent):
    law = LAWS[name].build(**keys)
    hardening = 0.0
    slip = 0.05 / 2000
    for step in range(2000):
        resistance, hardening, stated_slope = law.harden(
            hardening, step * slip, slip, latent * slip
        )
    exact = solve_ivp(lambda t, g: latent * slope(g, t), (0, 0.05), [100.0], rtol=1e-9).y[0, -1]
    assert resistance == pytest.approx(exact, abs=0.03)
    assert stated_slope == pytest.approx(slope(resistance, 0.05), rel=0.01)
