"""Held-out error of `glm` on public data, beside statsmodels and regmmd.

Each set is split into five folds. It is fitted as it is, and again with a tenth of the training
responses spoiled. The held-out rows are never spoiled. The error is the mean of the smallest 90% of
the absolute errors, and is shown as a ratio to that of maximum likelihood on the unspoiled rows.
It is NaN if a method raised an error or predicted NaN in any fold.
"""

import time
import warnings

import numpy as np
import statsmodels.api as sm
from regmmd import MMDRegressor
from sklearn.datasets import load_diabetes
from statsmodels.robust.resistant_linear_model import RLMDetSMM
from timing import header, machine, row, show

import kedict_jax as kd

FOLDS, SPOILED, KEPT = 5, 0.1, 0.9
LIKELIHOODS = {
    "gaussian": sm.families.Gaussian(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "poisson": sm.families.Poisson(),
    "logistic": sm.families.Binomial(),
}
PEER_MODELS = {
    "gaussian": "linear-gaussian",
    "gamma": "gamma-regression",
    "poisson": "poisson-regression",
    "logistic": "logistic",
}
# The step size is that of regmmd's README, and the numbers of steps those of its first example.
PEER_SOLVER = {"burnin": 500, "n_step": 1000, "stepsize": 1.0, "epsilon": 1e-4}


def shipped(name, response, covariates):
    table = getattr(sm.datasets, name).load_pandas().data
    return table[covariates.split()].to_numpy(float), table[response].to_numpy(float)


def data_sets():
    """Name and source, family, covariates and response."""
    yield (
        "stack loss (Brownlee 1965)",
        "gaussian",
        *shipped("stackloss", "STACKLOSS", "AIRFLOW WATERTEMP ACIDCONC"),
    )
    yield "Engel (Koenker and Bassett 1982)", "gaussian", *shipped("engel", "foodexp", "income")
    yield (
        "state crime (US Statistical Abstract 2009)",
        "gaussian",
        *shipped("statecrime", "murder", "hs_grad poverty single urban"),
    )
    yield "diabetes (Efron et al. 2004)", "gaussian", *load_diabetes(return_X_y=True)
    yield "investment (Grunfeld 1950)", "gaussian", *shipped("grunfeld", "invest", "value capital")
    yield "credit cards (Greene)", "gamma", *shipped("ccard", "AVGEXP", "AGE INCOME OWNRENT")
    yield "strikes (Kennan 1985)", "gamma", *shipped("strikes", "duration", "iprod")
    population, cases = shipped("cancer", "cancer", "population")
    yield "breast cancer (Rice)", "poisson", np.log(population), cases
    yield (
        "votes (American National Election Studies 1996)",
        "logistic",
        *shipped("anes96", "vote", "selfLR ClinLR DoleLR age educ income"),
    )


def spoil(y, family, rng):
    rows = rng.choice(len(y), round(SPOILED * len(y)), replace=False)
    wrong = {"gaussian": y + 10 * y.std(), "logistic": 1 - y}.get(family, 10 * y + 10)
    return np.where(np.isin(np.arange(len(y)), rows), wrong, y)


def with_ones(x):
    return sm.add_constant(x, has_constant="add")


def ours(x, y, family, new):
    fit = kd.estimate.glm(x, y, family)
    ours.unconverged += not fit.converged
    return fit.predict(new)


def likelihood(x, y, family, new):
    return sm.GLM(y, with_ones(x), LIKELIHOODS[family]).fit().predict(with_ones(new))


def huber(x, y, family, new):
    return with_ones(new) @ sm.RLM(y, with_ones(x)).fit().params


def mm(x, y, family, new):
    """Its starts need columns with a positive median absolute deviation."""
    varied = 1 + np.flatnonzero(np.median(abs(x - np.median(x, axis=0)), axis=0))
    return with_ones(new) @ RLMDetSMM(y, with_ones(x), col_indices=varied).fit().params


def peer(x, y, family, new):
    """regmmd gets standardised data, as its steps depend on the units."""
    centre, spread = x.mean(axis=0), x.std(axis=0)
    origin, unit = (np.median(y), np.median(abs(y - np.median(y))))
    origin, unit = {"gaussian": (origin, unit), "gamma": (0, origin)}.get(family, (0, 1))
    model = MMDRegressor(PEER_MODELS[family], bandwidth_X=0, solver=PEER_SOLVER, random_state=0)
    if family == "logistic":  # the median gap between labels may be 0
        model.bandwidth_y = 1.0
    # It adds the intercept itself unless every response is whole.
    x, y, new = (x - centre) / spread, (y - origin) / unit, (new - centre) / spread
    if (y.astype(int) - y).sum() == 0:
        x = np.column_stack([x, np.ones(len(x))])
        model.fit_intercept = False
    found = model.fit(x, y)["estimator"]
    link = new @ found[: new.shape[1]] + found[new.shape[1]]
    return origin + unit * LIKELIHOODS[family].link.inverse(link)


METHODS = {"glm": ours, "ML": likelihood, "RLM, Huber": huber, "RLM, MM": mm, "regmmd": peer}


def held_out_error(method, x, y, family, is_spoiled):
    """The error, and the median time of a fit."""
    rng = np.random.default_rng(0)
    folds, errors, times = rng.permutation(len(y)) % FOLDS, np.empty(len(y)), []
    for fold in range(FOLDS):
        out = folds == fold
        seen = spoil(y[~out], family, rng) if is_spoiled else y[~out]
        start = time.perf_counter()
        try:
            errors[out] = abs(method(x[~out], seen, family, x[out]) - y[out])
        except (ArithmeticError, ValueError, RuntimeError):
            return np.nan, np.nan
        times.append(time.perf_counter() - start)
    if np.isnan(errors).any():
        return np.nan, np.nan
    return np.sort(errors)[: int(KEPT * len(y))].mean(), np.median(times)


def main():
    machine()
    header("data", "family", "n", "spoiled", *METHODS, "glm's time", "regmmd's time")
    ours.unconverged = fits = 0
    for name, family, x, y in data_sets():
        unit = held_out_error(likelihood, x, y, family, False)[0]
        for is_spoiled in (False, True):
            found = {
                method: held_out_error(method, x, y, family, is_spoiled)
                for method in METHODS.values()
                if family == "gaussian" or method not in (huber, mm)
            }
            ratios = (f"{found[m][0] / unit:.3g}" if m in found else "" for m in METHODS.values())
            share = f"{SPOILED * is_spoiled:.0%}"
            row(name, family, len(y), share, *ratios, show(found[ours][1]), show(found[peer][1]))
            fits += FOLDS
    print(f"\n{ours.unconverged} of glm's {fits} fits did not converge.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
