"""Hierarchical panels: the evidence beside NUTS's posterior, and the cost of more units.

Each unit has Poisson counts around a latent AR(1). Times are the processor's, on one core, after
a tiny fit has filled the compile caches. NUTS runs on the equivalent model with a vector of states,
through ``to_pymc``, at PyMC's defaults. Only one of its four chains is run, and its sampling time
is counted four times; what PyMC compiles is not counted.
"""

import logging
import time
import warnings

import numpy as np
import pandas as pd

from benchmarks import harness

PRECISION, CHAINS = 0.1, 4


def simulate(units, steps):
    """Return counts (step, unit)."""
    rng = np.random.default_rng(1)
    levels, x = rng.normal(1.5, 0.5, units), np.zeros((steps, units))
    x[0] = rng.normal(0, 0.5, units)
    for t in range(1, steps):
        x[t] = 0.8 * x[t - 1] + rng.normal(0, 0.3, units)
    return rng.poisson(np.exp(levels + x))


def long_table(counts):
    steps, units = counts.shape
    return pd.DataFrame({"site": np.repeat(np.arange(units), steps), "y": counts.T.ravel()})


def declare(units=None):
    """Return the model of a panel, or that with a vector of states for so many units."""
    import pymc as pm

    import seqmc as sq

    def priors():
        pm.Normal("level", pm.Normal("centre", 0, 2), pm.HalfNormal("spread", 1), dims="site")
        pm.Uniform("rho", 0, 1)
        pm.HalfNormal("sigma", 1)

    return sq.StateSpaceModel(
        priors=priors,
        initial=lambda: pm.Normal("x", 0, 0.5, shape=units or ()),
        transition=lambda x, rho, sigma: pm.Normal("x", rho * x, sigma),
        observation=lambda x, level: pm.Poisson("y", pm.math.exp(level + x)),
        coords={"site": range(units)} if units else None,
    )


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def nuts(counts, params, draws):
    """Return the draws of the spread, and the seconds that all chains would sample for."""
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    marks = []
    with declare(counts.shape[1]).to_pymc(counts, params=params):
        fit = pm.sample(
            draws,
            tune=draws,
            chains=1,
            random_seed=1,
            progressbar=False,
            var_names=["spread"],
            nuts_sampler="pymc",
            compute_convergence_checks=False,
            callback=lambda **_: marks.append(time.process_time()),
        )
    return fit.posterior["spread"].values, CHAINS * (marks[-1] - marks[0])


def beside_nuts(model, counts, quick):
    import seqmc as sq
    from seqmc._compat import import_arviz

    options = {"units": "site", "precision": PRECISION, "cores": 1, "progressbar": False}
    options |= {"draws": 10} if quick else {}
    cases = {"levels": {"rho": 0.8, "sigma": 0.3}, "levels and the AR(1)": None}
    rows = []
    for name, params in list(cases.items())[: 1 if quick else None]:
        fit, ours = timed(
            sq.sample, model, long_table(counts), params=params, random_seed=1, **options
        )
        spread, theirs = nuts(counts, params, 20 if quick else 1000)
        evidence, error = sq.compare({name: fit}).iloc[0][["log_evidence", "mcse"]]
        sizes = fit.attrs["effective_draws"], CHAINS * float(import_arviz().ess(spread))
        rows.append(
            [
                name,
                f"{evidence:.2f} ± {error:.2f}",
                f"{ours:.1f} / {theirs:.1f}",
                f"{theirs / ours:.1f}x",
                f"{float(fit.posterior['spread'].mean()):.3f} / {spread.mean():.3f}",
                "{:.0f} / {:.0f}".format(*sizes),
            ]
        )
    harness.print_table(
        f"{counts.shape[1]} units x {len(counts)} counts, precision={PRECISION}: seqmc / NUTS",
        ["free", "log evidence", "seconds", "faster by", "mean spread", "effective draws"],
        rows,
    )


def more_units(model, counts, repeats):
    """Time replicates of the same sizes on a panel, and on one with its units ten times over."""
    from seqmc.inference._panel.panel import make_panel
    from seqmc.inference._panel.parameters.estimator import PanelEvidence

    def estimator(times):
        panel = make_panel(model, long_table(np.tile(counts, times)), "site", None, None)
        return PanelEvidence(panel, "bootstrap", 1)

    small, large = estimator(1), estimator(10)
    small.tune(1)
    state = small.state()
    by_unit = {k: 10 * state["target"][k] for k in ("inner", "particles", "conditionals")}
    large.restore(state | {"target": state["target"] | by_unit})
    seconds = [
        [timed(each.estimate, np.array([index]), 1)[1] for each in (small, large)]
        for index in range(1 + repeats)
    ][1:]
    units, ratio = counts.shape[1], np.median([b / a for a, b in seconds])
    harness.print_table(
        "One replicate, with as many points, filters for each unit and particles",
        [f"{units} units", f"{10 * units} units", "ratio"],
        [[*(f"{each:.2f} s" for each in np.median(seconds, axis=0)), f"{ratio:.1f}x"]],
    )


def run(quick):
    import seqmc as sq

    model, counts = declare(), simulate(*((3, 10) if quick else (20, 50)))
    if not quick:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for method in ("auto", "sqmc"):
                tiny = long_table(counts[:10, :2])
                sq.sample(model, tiny, units="site", method=method, draws=10, progressbar=False)
    beside_nuts(model, counts, quick)
    more_units(model, counts, 1 if quick else 3)
