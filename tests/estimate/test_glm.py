"""`glm` against the laws that made the data, SciPy's sums and integrals, and changes of units."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, special, stats
from statsmodels.othermod.betareg import BetaModel

from kedict_jax import estimate
from kedict_jax.estimate.generalized import laws
from kedict_jax.estimate.generalized.families import FAMILIES
from kedict_jax.estimate.generalized.repulsion import repulsion
from kedict_jax.kernels import ExpQuad
from kedict_jax.runtime.releases import enable_x64

pytestmark = pytest.mark.xdist_group("glm")

N = 250
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 2))
NOISE = RNG.normal(size=N)
LINE = 1 + X @ [2, -1] + 0.5 * NOISE
TRIALS = RNG.integers(1, 2000, N)
# The means of the last three span five orders of magnitude.
TRUTH = {
    "gaussian": [1, 2, -1],
    "logistic": [0.5, 1.5, -1],
    "binomial": [-1, 1, 0.5],
    "poisson": [4, 2, -1],
    "gamma": [4, 2, -1],
    "exponential": [100, 2, -1],
}


def simulate(family):
    rng, link = np.random.default_rng(1), sm.add_constant(X) @ TRUTH[family]
    return {
        "gaussian": lambda: LINE,
        "logistic": lambda: rng.binomial(1, special.expit(link)),
        "binomial": lambda: rng.binomial(TRIALS, special.expit(link)),
        "poisson": lambda: rng.poisson(np.exp(link)),
        "gamma": lambda: rng.gamma(3, np.exp(link) / 3),
        "exponential": lambda: rng.exponential(np.exp(link)),
    }[family]().astype(float)


def likelihood_fit(family, y):
    gamma = sm.families.Gamma(sm.families.links.Log())
    law = {"gaussian": sm.families.Gaussian(), "poisson": sm.families.Poisson()}.get(family, gamma)
    if family in ("logistic", "binomial"):
        law, y = sm.families.Binomial(), np.c_[y, TRIALS - y] if family == "binomial" else y
    return sm.GLM(y, sm.add_constant(X), law).fit()


def fit(x, y, family):
    return estimate.glm(x, y, family, trials=TRIALS if family == "binomial" else None)


@functools.cache
def clean_fit(family):
    return fit(X, simulate(family), family)


def values(named):
    return np.array(list(named.values()))


@pytest.mark.parametrize("family", TRUTH)
def test_clean_data_give_nearly_maximum_likelihood(family):
    found, oracle = clean_fit(family), likelihood_fit(family, simulate(family))
    assert found.converged and found.inlier_share > 0.95
    assert np.all(abs(values(found.coefficients) - oracle.params) < 2 * oracle.bse)
    assert np.all(
        (values(found.stderr) > 0.75 * oracle.bse) & (values(found.stderr) < 1.6 * oracle.bse)
    )
    mean = oracle.family.link.inverse(sm.add_constant(X) @ values(found.coefficients))
    np.testing.assert_allclose(found.predict(X), mean, rtol=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "logistic", "poisson", "gamma"])
def test_outliers_and_leverage_points_are_ignored(family):
    x, y = X.copy(), simulate(family).copy()
    x[:20, 0], y[:20] = 12 + NOISE[:20], 0 if family == "logistic" else 1
    x[20, 1] = 1e30
    if family != "logistic":
        y[21:45] = 1e4 * (y[21:45] + 10)
    found = fit(x, y, family)
    assert found.converged
    errors = likelihood_fit(family, simulate(family)).bse
    assert np.all(abs(values(found.coefficients) - TRUTH[family]) < 4 * errors)
    if family != "logistic":
        assert found.inlier_share == pytest.approx(1 - 45 / N, abs=0.04)
    variance = likelihood_fit(family, simulate(family)).scale
    clean = {"gaussian": {"std": variance**0.5}, "gamma": {"shape": 1 / variance}}.get(family, {})
    assert found.dispersion == pytest.approx(clean, rel=0.2)


def test_the_beta_family_ignores_outliers():
    mean = special.expit(X @ [1, -0.5] - 1)
    y = np.random.default_rng(1).beta(30 * mean, 30 * (1 - mean))
    oracle = BetaModel(y, sm.add_constant(X)).fit(disp=False)
    y[:20], y[20] = 0.9999, 0
    found = estimate.glm(X, y, "beta")
    assert found.converged
    assert np.all(abs(values(found.coefficients) - oracle.params[:3]) < 2 * oracle.bse[:3])
    assert found.dispersion == pytest.approx({"precision": np.exp(oracle.params[3])}, rel=0.15)
    assert found.inlier_share == pytest.approx(1 - 21 / N, abs=0.04)


def test_origins_units_and_precision_do_not_matter():
    units, origin, unit = np.array([60, -1e-20]), 1e-21, 1e-30
    moved, plain = X * units + [1.7e9, 0], estimate.glm(X, LINE)
    with enable_x64(False):
        found = estimate.glm(moved, origin + unit * LINE)
    factors, errors = unit / units, values(plain.stderr)[1:]
    slopes = values(found.coefficients)[1:] / factors
    assert found.converged and np.all(abs(slopes - values(plain.coefficients)[1:]) < 0.03 * errors)
    np.testing.assert_allclose(values(found.stderr)[1:] / abs(factors), errors, rtol=0.01)
    predicted = (found.predict(moved) - origin) / unit
    np.testing.assert_allclose(predicted, plain.predict(X), rtol=3e-3, atol=3e-3)


def test_counts_on_timestamps_in_float32():
    with enable_x64(False):
        found = fit(1.7e9 + X, simulate("poisson"), "poisson")
    plain = clean_fit("poisson")
    gaps = values(found.coefficients) - values(plain.coefficients)
    assert found.converged and np.all(abs(gaps)[1:] < 0.03 * values(plain.stderr)[1:])
    np.testing.assert_allclose(values(found.stderr)[1:], values(plain.stderr)[1:], rtol=0.01)


def test_the_intercept_has_the_error_of_a_prediction_at_zero():
    near, far = estimate.glm(X, LINE), estimate.glm(X + np.array([100, 0]), LINE)
    row = np.array([1, -100, 0])
    assert far.coefficients["intercept"] == pytest.approx(near.predict([[-100, 0]])[0])
    assert far.stderr["intercept"] == pytest.approx((row @ near.covariance @ row) ** 0.5, rel=1e-5)


def test_intervals_cover():
    rng, hits = np.random.default_rng(2), []
    for _ in range(25):
        y = 1 + X @ [2, -1] + rng.normal(size=N) + 30 * (rng.uniform(size=N) < 0.15)
        found = estimate.glm(X, y)
        ends = [map(values, found.interval(level)) for level in (0.8, 0.95)]
        hits.append([(lower < [1, 2, -1]) & (upper > [1, 2, -1]) for lower, upper in ends])
    narrow, wide = np.mean(hits, axis=(0, 2))
    assert narrow == pytest.approx(0.8, abs=0.11)  # 2.4 standard errors
    assert wide > 0.87  # of 75 cases, which a 70% interval passes once in 5,000


def bump(points, centre):
    return np.exp(-((np.asarray(points) - centre) ** 2) / 4.5)


@pytest.mark.parametrize("mean", [1e-3, 3.3, 17.5, 70.2, 1e4, 1e7])
@pytest.mark.parametrize("trials", [None, 1.2, 50])
def test_the_lattice_equals_the_sum_over_all_counts(mean, trials):
    anchor, model = round(mean), laws.Model(jnp.array(1 / (1 + mean) ** 0.5))
    tilt = float(np.exp(model.move))
    k = np.arange(max(anchor - 50_000, 0), anchor + 50_000)
    if trials is None:
        P = jax.jit(laws.poisson)(model, jnp.array([mean, anchor, mean - anchor]))
        mass, root = stats.poisson.pmf(k, mean * tilt), lambda k: 2 * np.sqrt(k + 3 / 8)
    else:
        n = int(np.ceil(trials * mean))
        P = jax.jit(laws.binomial)(
            model, jnp.array([mean, anchor, mean - anchor, n - mean, n - anchor])
        )
        k = k[k <= n]
        mass = stats.binom.pmf(k, n, mean * tilt / (n - mean + mean * tilt))

        def root(k):
            return 2 * np.sqrt(n + 0.5) * np.arcsin(np.sqrt((k + 3 / 8) / (n + 3 / 4)))

    exact = mass @ bump(root(k) - root(anchor), 0.7) / mass.sum()
    assert np.dot(P.weights, bump(P.points, 0.7)) == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("shape", [0.1, 1, 7, 1e4])
def test_the_gamma_rule_equals_the_integral(shape):
    model = laws.Model(jnp.zeros(()), jnp.log(shape))
    P, law = jax.jit(laws.gamma)(model, jnp.ones(1)), stats.loggamma(shape, -np.log(shape))
    spread = (law.ppf(0.75) - law.ppf(0.25)) / 1.349
    ends = law.ppf([1e-14, 1e-4, 0.5, 1 - 1e-14])
    exact = integrate.quad(
        lambda t: law.pdf(t) * bump(t / spread, -1), ends[0], ends[-1], points=ends[1:3]
    )[0]
    assert np.dot(P.weights, bump(P.points / spread, -1)) == pytest.approx(exact, abs=1e-8)


def interpolated(family, length, model, rows):
    kind = FAMILIES[family]
    return jax.jit(lambda m: repulsion(ExpQuad(length), kind.law, kind.shapes, m, rows))(model)


def pair_sum(points, mass):
    return mass @ bump(points[:, None], points[None]) @ mass / mass.sum() ** 2


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_interpolant_equals_the_sum_over_all_pairs_of_counts(family):
    trials = np.repeat([1, 2, 7, 15, 16, 17, 22, 60, 400, 20_000], 5)
    mean = trials * np.tile([1e-6, 0.003, 0.1, 0.45, 0.9], 10)
    rows, tilt, exact = jax.vmap(laws.count_row)(mean, 1.0 * trials), np.exp(0.01), []
    for n, m in zip(trials, mean, strict=True):
        k = np.arange(max(round(m - 12 * m**0.5), 0), m + 12 * m**0.5 + 20)
        if family == "poisson":
            exact.append(pair_sum(2 * np.sqrt(k + 3 / 8), stats.poisson.pmf(k, m * tilt)))
        else:
            k = k[k <= n]
            angles = 2 * np.sqrt(n + 0.5) * np.arcsin(np.sqrt((k + 3 / 8) / (n + 3 / 4)))
            exact.append(pair_sum(angles, stats.binom.pmf(k, n, m * tilt / (n - m + m * tilt))))
    found = interpolated(family, 1.5, laws.Model(np.full(50, 0.01)), rows)
    np.testing.assert_allclose(found, exact, atol=1e-8, rtol=0)


@pytest.mark.parametrize("precision", [2, 30, 1e4])
def test_the_interpolant_equals_the_integral_over_pairs_of_proportions(precision):
    logits, s, exact = np.array([-3.0, -1, 0, 0.4, 2]), np.linspace(-7, 7, 2000), []
    for logit in logits:
        z, mean = logit + np.sinh(s) / precision**0.5, special.expit(logit)
        logs = precision * (mean * special.log_expit(z) + (1 - mean) * special.log_expit(-z))
        angles = 2 * np.arcsin(special.expit(z) ** 0.5) * precision**0.5
        exact.append(pair_sum(angles, special.softmax(logs) * np.cosh(s)))
    model = laws.Model(np.zeros(5), np.log(precision))
    found = interpolated("beta", 1.5 / precision**0.5, model, logits[:, None])
    np.testing.assert_allclose(found, exact, atol=1e-7, rtol=0)


def test_a_data_frame_is_matched_by_name_and_the_fit_pickles():
    frame = pd.DataFrame(X, columns=["dose", "age"])
    found = pickle.loads(pickle.dumps(estimate.glm(frame, pd.Series(LINE))))
    assert list(found.coefficients) == ["intercept", "dose", "age"]
    assert [row[0] for row in found.summary().rows] == ["intercept", "dose", "age", "std"]
    shuffled = frame.assign(note="text")[["note", "age", "dose"]]
    np.testing.assert_array_equal(found.predict(shuffled), found.predict(X))
    with pytest.raises(ValueError, match=r"lacks the columns \['age'\]"):
        found.predict(frame.rename(columns={"age": "years"}))
    with pytest.raises(ValueError, match=r"shape \(n, 2\)"):
        found.predict(X[0])
    with pytest.raises(ValueError, match="level"):
        found.interval(95)


def test_any_two_labels_and_stray_codes():
    y = simulate("logistic")
    plain, named = fit(X, y, "logistic"), fit(X, np.where(y, "yes", "no"), "logistic")
    assert named.classes == ("no", "yes") and named.coefficients == plain.coefficients
    coded = fit(np.r_[X, X[:3]], np.r_[y, 99, 99, -1], "logistic")
    assert coded.coefficients == plain.coefficients and "support: 3" in str(coded.summary())


@pytest.mark.parametrize("family", ["gaussian", "logistic", "poisson", "gamma"])
def test_an_offset_along_a_covariate_only_shifts_its_coefficient(family):
    plain, offset = clean_fit(family), 0.7 + 0.25 * X[:, 0]
    found = estimate.glm(X, simulate(family), family, offset=offset)
    gaps = values(found.coefficients) + np.array([0.7, 0.25, 0]) - values(plain.coefficients)
    assert found.converged and np.all(abs(gaps) < 0.05 * values(plain.stderr))
    np.testing.assert_allclose(found.predict(X, offset), plain.predict(X), rtol=0.02, atol=0.01)
    with pytest.warns(RuntimeWarning, match="had an offset"):
        np.testing.assert_array_equal(found.predict(X), found.predict(X, offset=0))


def test_levels_are_indicators_and_a_new_one_is_refused():
    site = np.array(["north", "east", "west"])[TRIALS % 3]
    found = estimate.glm({"site": site}, LINE)
    plain = estimate.glm(np.c_[site == "north", site == "west"], LINE)
    assert list(found.coefficients) == ["intercept", "site[north]", "site[west]"]
    np.testing.assert_array_equal(values(found.coefficients), values(plain.coefficients))
    assert found.predict({"site": ["west"]}) == plain.predict([[0, 1]])
    declared = pd.Series(pd.Categorical(site, ["west", "unused", "north", "east"]), name="site")
    assert list(estimate.glm(declared, LINE).coefficients)[1:] == ["site[north]", "site[east]"]
    with pytest.raises(ValueError, match=r"column 'site' of x has the level 'south'"):
        found.predict({"site": ["south"]})


def test_an_ordered_response_keeps_its_order():
    y = pd.Categorical.from_codes(simulate("logistic").astype(int), ["low", "high"], ordered=True)
    for labels in (y, pd.Series(y)):
        found = estimate.glm(X, labels, "logistic")
        assert found.classes == ("low", "high")
        assert found.coefficients == clean_fit("logistic").coefficients


def test_incomplete_and_weightless_rows_are_left_out():
    x, y = np.r_[X, [[np.nan, 0], [0, 0], [0, 0], [0, 0]]], np.r_[LINE, 0, np.nan, 2, 2]
    found = estimate.glm(x, y, weights=np.r_[np.full(N + 2, 7), np.nan, 0], missing="drop")
    assert found.coefficients == clean_fit("gaussian").coefficients
    assert "Incomplete rows left out: 3" in str(found.summary())


def test_weights_give_the_weighted_share_of_a_label():
    group, y, weights = X[:, 0] > 0, simulate("logistic"), TRIALS * (1 + 2 * (NOISE > 0))
    expected = [np.average(y[rows], weights=weights[rows]) for rows in (~group, group)]
    found = estimate.glm(group, y, "logistic", weights=weights)
    np.testing.assert_allclose(found.predict([0, 1]), expected, rtol=1e-6)


@pytest.mark.parametrize("x64", [True, False])
def test_a_level_with_one_row_has_the_interval_of_least_squares(x64):
    x = np.c_[X[:, 0], np.arange(N) == 77]
    low, high = sm.OLS(x[:, 0] + NOISE, sm.add_constant(x)).fit().conf_int()[2]
    with enable_x64(x64):
        found = estimate.glm(x, x[:, 0] + NOISE)
    assert found.converged
    np.testing.assert_allclose([end["x1"] for end in found.interval()], [low, high], atol=0.25)


def test_a_rare_group_far_from_the_rest_is_no_outlier():
    group = np.arange(N) < 6
    found = estimate.glm(np.c_[X[:, 0], group], 2 * X[:, 0] + 1000 * group + NOISE)
    assert found.coefficients["x1"] == pytest.approx(1000, abs=1.5)


def test_an_exact_line():
    found = estimate.glm(X, np.where(np.arange(N) < 30, 50, 1 + X @ [2, -1]))
    np.testing.assert_allclose(values(found.coefficients), [1, 2, -1], rtol=1e-9)
    assert found.converged and found.dispersion["std"] < 1e-9


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_separation_is_reported(family):
    group = np.arange(N) < 40
    with pytest.warns(RuntimeWarning) as caught:
        found = fit(np.c_[X[:, 0], group], simulate(family) * ~group, family)
    assert not found.converged and "separate" in str(caught[-1].message)


@pytest.mark.parametrize(
    "x, y, options, message",
    [
        (
            X,
            LINE,
            {"family": "probit"},
            "one of gaussian, logistic, binomial, poisson, gamma, expon",
        ),
        (X, LINE, {"family": "binomial"}, "needs trials"),
        (X, LINE, {"trials": 3}, "binomial family only"),
        (X, TRIALS, {"family": "binomial", "trials": 2.5}, "trials must be whole"),
        (X, TRIALS, {"family": "binomial", "trials": 10}, "mostly whole numbers from 0 to trials"),
        (X, LINE, {"family": "poisson"}, "mostly whole numbers"),
        (X, LINE, {"family": "beta"}, "mostly strictly between 0 and 1"),
        (X, LINE - 5, {"family": "gamma"}, "mostly positive"),
        (X, TRIALS % 3, {"family": "logistic"}, "two classes.*got 3"),
        (X, np.ones(N), {"family": "logistic"}, "two classes.*got 1"),
        (X, np.ones(N), {}, "y is constant"),
        (X, LINE[1:], {}, r"y must have shape \(250,\)"),
        (X[:4], LINE[:4], {}, "at least 5 usable rows"),
        (np.c_[X, np.full(N, 7)], LINE, {}, "'x2' of x is constant"),
        (np.c_[X, 3 * X[:, 1] + 5], LINE, {}, r"'x2' of x is collinear with \['x1'\]"),
        (np.c_[X, X.sum(1)].astype("float32"), LINE, {}, "'x2' of x is collinear"),
        (X, np.r_[LINE[1:], np.nan], {}, "y has missing.*position 249"),
        ({"a": pd.array([1, None] * 125)}, LINE, {}, "'a' of x has missing"),
        ({"a": LINE.astype(str)}, LINE, {}, "'a' of x has 250 levels"),
        ({"a": ["one"] * N}, LINE, {}, "'a' of x is constant"),
        ({"a": ["one", np.nan] * 125}, LINE, {}, "'a' of x has missing.*missing='drop'"),
        ({"a": [np.nan] * N}, LINE, {"missing": "drop"}, "no complete row.*'a'"),
        (X, np.r_[LINE[1:], np.inf], {"missing": "drop"}, "y has infinite.*position 249"),
        (X, LINE, {"missing": "omit"}, "missing must be"),
        (X, LINE, {"weights": NOISE}, "weights must not be negative"),
        (X, LINE, {"offset": NOISE[1:]}, r"offset must have shape \(250,\)"),
        (X, LINE, {"offset": LINE}, "y less the offset is constant"),
        (X, pd.Series(LINE), {"weights": pd.Series(TRIALS)[::-1]}, "y and weights have different"),
        ({"a": pd.Series(NOISE), "b": pd.Series(TRIALS)[::-1]}, LINE, {}, "'b' of x have differ"),
        ({"a": pd.date_range("2020", periods=N)}, LINE, {}, "dates into days"),
        ({"intercept": LINE}, LINE, {}, "adds its own"),
        (pd.DataFrame(X), pd.Series(LINE)[::-1], {}, "different indexes"),
    ],
)
def test_bad_input(x, y, options, message):
    with pytest.raises(ValueError, match=message):
        estimate.glm(x, y, **options)


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="regression"):
        jax.jit(lambda y: estimate.glm(X, y).inlier_share)(LINE)
