"""Laws that a user writes as dg/dΓ."""

import math
import subprocess
import sys
from math import exp
from pathlib import Path

import numba
import numpy as np
import pytest
from metals import TITANIUM, assert_close, scattered, solved, without_law
from scipy import special
from scipy.integrate import solve_ivp
from studies import CRYSTAL, PRIORS, TRUTH, published, single_crystal, with_data

from cpcal_helpers import InputError, Study, calibrate, hardening_law, simulate
from cpcal_helpers.common import compiled
from cpcal_helpers.crystal.materials.hardening.law import harden
from cpcal_helpers.method.runs.task import worker_environment

BRIEF = {"axis": "x", "time": [1.25, 2.5], "strain": [0.005, 0.01]}
pytestmark = pytest.mark.xdist_group("own law")


@hardening_law(initial="g0")
def recovery(g, slip, g0, H, ratio):
    return H * (1 - ratio * g / g0)


@hardening_law(initial="tau0")
def voce(g, slip, tau1, theta0, theta1=200):
    decay = theta0 / tau1
    return theta1 + (theta0 - theta1 + theta1 * decay * slip) * math.exp(-decay * slip)


@hardening_law
def phenopowerlaw(g, slip, g_inf, h0, a):
    w = 1 - g / g_inf
    return h0 * w**a if w > 0 else -h0 * (-w) ** a


def helper(x):
    return exp(-x)


def in_place(g, s):
    slope = start = 10 * g
    slope += 500
    slope *= 1 + s
    return slope - start / 2


SLOPES = [
    in_place,
    lambda g, s: 3000 * np.tanh(2 - g / 100) / np.cosh(20 * s) ** 2,
    lambda g, s: max(0, 5000 - 30 * g) + min(1e4 * s, 200) + abs(g - 110),
    lambda g, s: 900 * helper(40 * s) + 1e5 / g**0.7 + math.sqrt(g) * math.log(g, 10),
    lambda g, s: np.where((g > 120) & (s < 0.04), 500, 2000) + np.clip(2e4 * s, 100, 700),
    lambda g, s: 800 + 300 * np.sin(90 * s) * math.cos(g / 9) + 99 * np.arctan(g - 120),
    lambda g, s: (1e14 * g) ** 1.5 * 1e-21 + 2 ** (100 * s) + (s - 1) ** 3.0 + np.log1p(s) / 1e-4,
    lambda g, s: 1500,
]


@pytest.mark.parametrize("slope", SLOPES)
def test_small_steps_follow_the_rate_equation_in_numpy_and_compiled(slope):
    law = hardening_law(slope).traced().build(g0=100.0)

    @numba.njit(**compiled.OPTIONS)
    def in_kernel(law, hardening, total, slip):
        return harden(law, hardening, total, slip, np.float32(1.4) * slip)

    single = type(law)(*np.float32(law))
    hardening = 0.0
    slip = 0.05 / 8000
    for step in range(8000):
        state = hardening, step * slip, slip
        found = resistance, hardening, stated = law.harden(*state, 1.4 * slip)
        if step % 100 == 0:
            np.testing.assert_allclose(in_kernel(single, *np.float32(state)), found, 1e-4, 1e-3)
    exact = solve_ivp(lambda s, g: 1.4 * slope(g[0], s), (0, 0.05), [100.0], rtol=1e-9).y[0, -1]
    assert resistance == pytest.approx(exact, abs=0.1)
    assert stated == pytest.approx(slope(float(resistance), 0.05), rel=0.01)


PHENO = {"hardening": "phenopowerlaw", "g0": 300, "g_inf": 450, "h0": 9000, "a": 2.25}
VOCE = {"hardening": "voce", "tau0": 300, "tau1": 90, "theta0": 6000, "theta1": 200}
FAMILIES = {k: v for k, v in TITANIUM.items() if k != "Hd"} | {"ratio": 0.5, "latent": 1.4}


@pytest.mark.parametrize(
    ("law", "crystal", "integration"),
    [
        (recovery, CRYSTAL, "euler"),
        (recovery, CRYSTAL | {"ratio": 1.4}, "accurate"),
        (recovery, FAMILIES, "euler"),
        (phenopowerlaw, without_law(CRYSTAL) | PHENO, "euler"),
        (voce, without_law(CRYSTAL) | VOCE, "accurate"),
    ],
)
def test_it_matches_the_built_in_law(law, crystal, integration):
    study = published(6, 1, 8, crystal=crystal, solver={"integration": integration})
    with_users_law = simulate(study.replace(crystal=crystal | {"hardening": law}))
    assert_close(with_users_law.grain_stress, simulate(study).grain_stress, 0.5)


def test_it_calibrates_on_two_workers_and_follows_an_edit(tmp_path):
    factor = [1.0]

    @hardening_law(initial="g0")
    def mine(g, slip, g0, H, ratio):
        return factor[0] * H * (1 - ratio * g / g0)

    priors = {name: PRIORS[name] for name in ("g0", "H")}
    study = with_data(published(4, 0, 16, loading=BRIEF), priors=priors, sigma=1)
    problem = study.replace(crystal=CRYSTAL | priors | {"hardening": mine}).problem()
    for factor[0], is_new in [(1.0, True), (2.0, True), (1.0, False)]:
        posterior = calibrate(problem, store=tmp_path, particles=500, workers=2)
        H = factor[0] * posterior.samples["H"]
        assert posterior.trusted and H.std() < 1000
        assert H.mean() == pytest.approx(TRUTH["H"], abs=3.5 * H.std())
        assert (posterior.run["reused_runs"] == 0) == is_new


SCRIPT = """
from metals import *
from studies import *
from cpcal_helpers import hardening_law

@hardening_law(initial="g0")
def mine(g, slip):
    return {slope}

crystal = without_law(CRYSTAL) | dict(hardening=mine, g0=100)
fields = solved(single_crystal(), crystal, fields=True).fields
print(fields["total_slip"].max(), fields["slip_resistance"].max())
print(solved(single_crystal()).mean_stress[-1, 0])
"""


def test_each_process_runs_its_own_law_and_leaves_the_others_sound(tmp_path):
    def run(slope):
        (tmp_path / "law.py").write_text(SCRIPT.format(slope=slope))
        environment = worker_environment() | {"NUMBA_DEBUG_CACHE": "1"}
        output = subprocess.check_output(
            [sys.executable, Path(tmp_path, "law.py")], env=environment, text=True
        )
        numbers = [line for line in output.splitlines() if not line.startswith("[cache]")]
        assert "data loaded" in output  # Without numba's log, a compilation would go unseen.
        return *map(float, " ".join(numbers).split()), "data saved" in output

    built_in = solved(single_crystal()).mean_stress[-1, 0]
    for slope, H in [("1000", 1000), ("0 * g + 3000", 3000), ("2000", 2000)]:
        slip, resistance, stress, compiled_anew = run(slope)
        assert resistance == pytest.approx(100 + H * slip, abs=0.01)
        assert stress == built_in
    assert not compiled_anew  # only a constant differs from the first


def looping(g, slip):
    while g > 1:
        g = g / 2
    return g


@pytest.mark.parametrize(
    ("function", "keys", "message"),
    [
        (lambda g, s: special.erf(g), {}, r"at `.*special.erf.*erf is not available"),
        (lambda g, s: float(g), {}, "needs an actual number"),
        (lambda g, s: missing * g, {}, "NameError: name 'missing'"),  # noqa: F821
        (lambda g, s: None, {}, "expected one real number, got NoneType"),
        (lambda g, s: g * np.ones(3), {}, "expected one real number, got ndarray"),
        (lambda g, s: 1e60 * g, {}, "does not fit float32"),
        (looping, {}, "a loop whose length depends on values"),
        (lambda g: g, {}, "expected the arguments g and slip"),
        (lambda g, s, K: K * s**-0.5, {"K": 1}, "not finite at the start"),
        (lambda g, s, m: m, {}, "the name 'm' is taken"),
        (lambda g, s, sigma: sigma, {"sigma": 1}, "noise.sigma: the hardening law has that name"),
        (lambda g, s, K: K, {}, "crystal.K: missing"),
    ],
)
def test_a_law_that_cannot_be_used_says_why(function, keys, message):
    with pytest.raises(InputError, match=message):
        crystal = without_law(CRYSTAL) | keys | {"g0": 100, "hardening": hardening_law(function)}
        Study(
            microstructure=scattered((2, 2, 2)), crystal=crystal, loading=BRIEF, noise={"sigma": 1}
        )


def test_a_plain_function_is_pointed_to_the_decorator():
    with pytest.raises(InputError, match="to have @hardening_law"):
        solved(single_crystal(), CRYSTAL | {"hardening": helper})
