"""Other lattices, laws and loads, each through a whole calibration on a tiny cell."""

from dataclasses import replace

import pytest
from metals import TITANIUM, scattered, without_law
from studies import CRYSTAL

from cpcal_helpers import Study, calibrate, simulate

CELL = scattered((3, 4, 5), 12)
PULL = {"axis": "x", "time": [1.0, 1.5, 2.5, 5.0], "strain": [0.004, 0.006, 0.01, 0.02]}
CYCLE = {"axis": "x", "time": [1, 2, 3, 4, 5, 6], "strain": [0.005, 0.01, 0.005, 0, -0.005, -0.01]}
FAMILIES = ("basal", "prismatic", "pyramidal_ca")
NOISE = {"sigma": 5.0}


def uniform(low, high):
    return {"uniform": [low, high]}


def synthetic(truth, **sections):
    """A study whose data are its own noisy stresses at the truth, in all six components."""
    usual = {"microstructure": CELL, "solver": {"integration": "euler"}, "noise": NOISE}
    study = Study(**usual | sections)
    tight = study.replace(solver={**usual["solver"], "tolerance": 2e-5})
    return study, simulate(tight, truth).with_noise(NOISE["sigma"]).to_frame()


def recovered(study, data, truth):
    """Each deviation over the prior's width, once the posterior is seen to hold the truth."""
    posterior = calibrate(study.replace(data=data), particles=500, workers=1, progress=False)
    assert posterior.trusted
    assert set(posterior.samples) == set(truth)
    shares = {}
    for name, value in truth.items():
        draws, prior = posterior.samples[name], study.priors[name]
        assert abs(draws.mean() - value) < 3.5 * draws.std(), name
        shares[name] = draws.std() / (prior.b - prior.a)
    return shares


def test_grains_part_the_strengths_of_a_hexagonal_metal_and_the_curve_does_not():
    truth = {f"g0.{family}": TITANIUM["g0"][family] for family in FAMILIES}
    priors = dict(zip(FAMILIES, [uniform(120, 300)] * 2 + [uniform(300, 600)], strict=True))
    crystal = TITANIUM | {"slip": FAMILIES, "g0": priors}
    study, data = synthetic(truth, crystal=crystal, loading=PULL)
    with_grains = recovered(study, data, truth)
    curve_alone = recovered(study, data[data["grain"] == "mean"].loc[:, :"s11"], truth)
    for name in truth:
        assert with_grains[name] < min(0.02, curve_alone[name] / 5)


VOCE = {"hardening": "voce", "tau0": uniform(200, 400), "tau1": uniform(20, 200)}
PHENO = {"hardening": "phenopowerlaw", "g0": 300, "g_inf": 700, "h0": uniform(500, 5000), "a": 2}
CASES = {
    "bcc and voce": (
        {"tau0": 280, "tau1": 90},
        {"crystal": without_law(CRYSTAL) | VOCE | {"lattice": "bcc", "theta0": 6e3, "theta1": 200}},
    ),
    "latent hardening": (
        {"h0": 3000, "latent": 1.4},
        {"crystal": without_law(CRYSTAL) | PHENO | {"latent": uniform(1, 2)}},
    ),
    "backstress in a cycle": (
        {"g0": 330, "backstress_C": 20000},
        {
            "crystal": CRYSTAL
            | {"g0": uniform(250, 450), "backstress_C": uniform(0, 4e4), "backstress_D": 200},
            "loading": CYCLE,
        },
    ),
    "two phases": (
        {"alpha.g0.prismatic": 180, "beta.g0": 330},
        {
            "microstructure": replace(CELL, phase=CELL.grain % 2),
            "crystal": [
                TITANIUM
                | {"name": "alpha", "phase": 0}
                | {"g0": TITANIUM["g0"] | {"prismatic": uniform(120, 300)}},
                CRYSTAL | {"name": "beta", "phase": 1, "lattice": "bcc", "g0": uniform(200, 500)},
            ],
        },
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_truth_is_found(case):
    truth, sections = CASES[case]
    study, data = synthetic(truth, **{"loading": PULL} | sections)
    shares = recovered(study, data, truth)
    assert min(shares.values()) < 0.1  # the prior's own is 0.29


def test_two_rates_a_relaxation_and_creep_give_the_exponent_from_curves_alone():
    loads = {
        "fast": {"axis": "x", "time": [1, 2], "strain": [0.005, 0.01]},
        "slow": {"axis": "x", "time": [100, 200], "strain": [0.005, 0.01]},
        "relaxation": {"axis": "z", "time": [2, 20, 200], "strain": [0.008] * 3},
        "creep": {"axis": "y", "time": [1, 5, 20], "stress": [600] * 3},
    }
    truth = {"m": 10, "g0": 400}
    study, data = synthetic(
        truth,
        crystal=CRYSTAL | {"m": uniform(8, 20), "g0": uniform(350, 500)},
        experiment=[{"name": name, "loading": load} for name, load in loads.items()],
        noise=NOISE | {"sigma_strain": 1e-4},
    )
    assert max(recovered(study, data[data["grain"] == "mean"], truth).values()) < 0.03
