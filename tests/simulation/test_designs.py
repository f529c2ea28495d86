import jax
import numpy as np
import pytest
from click.testing import CliRunner

from jaxsurv.cli import main
from jaxsurv.simulation import ready_study, run_study


def one_data_set(study, n):
    scenario = study.scenarios[0]
    whole = {**scenario, **(study.derive(scenario) if study.derive else {}), "n": n}
    return jax.jit(lambda key: study.generate(key, whole))(jax.random.key(0))


def test_lee_has_the_published_truth_and_shares():
    study = ready_study("lee-rmst").select(exposed=0.8, censored=0.7)
    assert study.true_value({}, ["tau=1", "tau=3"]) == pytest.approx([-0.027, -0.417], abs=5e-4)
    data = one_data_set(study, 50_000)
    assert [data["exposure"].mean(), 1 - data["event"].mean()] == pytest.approx(
        [0.8, 0.7], abs=0.05
    )


def test_conner_has_the_published_truth_and_only_the_corrected_interval_covers():
    study = ready_study("conner-rmst").select(hazards="proportional", n=500, exposed=0.2)
    truths = [study.truth(scenario) for scenario in study.scenarios]
    assert truths == pytest.approx([-0.65, -0.96, -1.45], abs=0.012)
    study = study.select(["ipw_km", "ipw_km_uncorrected", "ipw_km_classic"], effect=1.5)
    corrected, plain, classic = run_study(study, replicates=1500).summary(wide=True)["coverage"]
    assert plain < 0.935 < corrected < 0.965
    assert classic > plain


def test_the_command(tmp_path):
    words = "simulate lee-rmst --methods ipw_cox --where exposed=0.5 --where censored=0.1,0.3"
    words += " --replicates 40"
    done = CliRunner().invoke(
        main, [*words.split(), "--output", tmp_path / "out.csv"], catch_exceptions=False
    )
    assert "80 data sets" in done.stdout
    assert np.isin(["coverage", "bias"], (tmp_path / "out.csv").read_text().split(",")).all()
    assert "conner-rmst" in CliRunner().invoke(main, ["simulate", "--list"]).stdout


def test_conners_competing_risks_have_their_true_values():
    study = ready_study("conner-rmtl").select(n=500, exposed=0.25, censored=0.25)
    assert [study.truth(scenario) for scenario in study.scenarios] == pytest.approx(
        [-22.65, 8.31], abs=0.01
    )
    data = one_data_set(study, 50_000)
    assert [data["exposure"].mean(), np.mean(data["event"] == 0)] == pytest.approx(
        [0.25, 0.25], abs=0.01
    )
    study = ready_study("conner-lifetime").select(n=500, censored=0.25, truncated=0.8)
    published = [0, 0.12, -0.15, 0.515 - 0.38, 0, -0.03, 0.18, 0.08]
    assert [study.truth(scenario) for scenario in study.scenarios] == pytest.approx(
        published, abs=0.011
    )
    table = run_study(study.select(["pseudo"]), replicates=100).summary(wide=True)
    assert (table["bias"].abs() < 3.5 * table["bias_mc_error"]).all()


def test_no_solver_of_the_bounds_beats_the_default():
    study = ready_study("lee-solvers").select(["change_point"], exposed=0.5, censored=0.7, tau=3)
    missed = run_study(study, replicates=3).estimates()
    inward = missed["estimate"] * np.where(missed["term"].str.startswith("lower"), 1, -1)
    assert inward.between(-1e-9, 0.03).all()
