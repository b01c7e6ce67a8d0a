"""A second implementation: slow, literal, and sharing no code with the package."""

import math

import numpy as np
from scipy import optimize, stats
from scipy.special import expit, logit


def matrix(frame):
    """The columns of age + income + region, with an intercept."""
    return np.column_stack(
        [
            np.ones(len(frame)),
            (frame.age - 45) / 10,
            frame.income,
            frame.region == "south",
            frame.region == "west",
        ]
    )


def root(equations, start):
    found = optimize.root(equations, start, tol=1e-13)
    assert np.abs(equations(found.x)).max() < 1e-7
    return found.x


def fit_outcome(x, y, binary):
    link = expit if binary else np.asarray
    beta = root(lambda b: x.T @ (y - link(x @ b)), np.zeros(x.shape[1]))
    return lambda new: link(new @ beta)


def fit_selection(x_a, w, x_b):
    start = np.r_[logit(len(x_b) / w.sum()), np.zeros(x_a.shape[1] - 1)]
    alpha = root(lambda a: x_b.sum(axis=0) - x_a.T @ (w * expit(x_a @ a)), start)
    return lambda new: expit(new @ alpha)


def design_variance(survey, z):
    """Between clusters within strata, with replacement."""
    variance = 0
    for _, stratum in survey.assign(wz=survey.wt * z).groupby("stratum"):
        totals = [cluster.wz.sum() for _, cluster in stratum.groupby("psu")]
        count = len(totals)
        variance += count / (count - 1) * sum((total - np.mean(totals)) ** 2 for total in totals)
    return variance


def interval(estimate, v_a, v_b, df, proportion):
    satterthwaite = (v_a + v_b) ** 2 / (v_a**2 / df)
    margin = stats.t.ppf(0.975, satterthwaite) * math.sqrt(v_a + v_b)
    if proportion:
        return expit(logit(estimate) + np.array([-1, 1]) * margin / (estimate * (1 - estimate)))
    return estimate - margin, estimate + margin


def analyse(survey, panel, outcome, size, fold_a, fold_b, in_a=None, in_b=None):
    """{estimator: (estimate, V_A / D^2, V_B / D^2)}, for strata whose clusters divide evenly."""
    x_a, x_b, w, y = matrix(survey), matrix(panel), survey.wt.to_numpy(), panel[outcome].to_numpy()
    s_a = np.ones(len(w)) if in_a is None else np.asarray(in_a, float)
    s_b = np.ones(len(y)) if in_b is None else np.asarray(in_b, float)
    binary, folds = set(y) <= {0, 1}, sorted(set(fold_b))
    m_a, p_a, star_a = np.empty((3, len(w)))
    m_b, p_b, star_b = np.empty((3, len(y)))

    def move(m, p, step):
        return expit(logit(m) + step / p) if binary else m + step / p

    for k in folds:
        a, b = fold_a == k, fold_b == k
        train_a, train_b = (~a, ~b) if len(folds) > 1 else (a, b)
        m = fit_outcome(x_b[train_b], y[train_b], binary)
        p = fit_selection(x_a[train_a], w[train_a], x_b[train_b])
        m_a[a], m_b[b], p_a[a], p_b[b] = m(x_a[a]), m(x_b[b]), p(x_a[a]), p(x_b[b])
        step = optimize.bisect(
            lambda e, b=b: np.sum(s_b[b] * (y[b] - move(m_b[b], p_b[b], e)) / p_b[b]),
            -1, 1, xtol=1e-16,
        )  # fmt: skip
        star_a[a], star_b[b] = move(m_a[a], p_a[a], step), move(m_b[b], p_b[b], step)

    def parts(z, r, denominator):
        u = s_b * r / p_b
        if len(folds) == 1:
            hessian = sum(
                wi * p * (1 - p) * np.outer(x, x) for wi, p, x in zip(w, p_a, x_a, strict=True)
            )
            b = np.linalg.solve(hessian, x_b.T @ (s_b * (1 - p_b) / p_b * r))
            z, u = z + p_a * (x_a @ b), u - x_b @ b
        return design_variance(survey, z) / denominator**2, np.sum(
            (1 - p_b) * u**2
        ) / denominator**2

    n_a, n_b, r = np.sum(w * s_a), np.sum(s_b / p_b), y - m_b
    imputed, corrected = np.sum(w * s_a * m_a), np.sum(s_b * r / p_b)
    targeted, ipw = np.sum(w * s_a * star_a), np.sum(s_b * y / p_b) / n_b
    dr2, tmle2 = (imputed + corrected) / n_a, targeted / n_a
    unknown = (np.nan, np.nan)
    return {
        "dr1": ((imputed + corrected) / size, *parts(s_a * m_a, r, size)),
        "dr2": (dr2, *parts(s_a * (m_a - dr2), r, n_a)),
        "dr2_clw": (
            imputed / n_a + corrected / n_b,
            *parts(s_a * (m_a - imputed / n_a), r - corrected / n_b, n_a),
        ),
        "tmle1": (targeted / size, *parts(s_a * star_a, y - star_b, size)),
        "tmle2": (tmle2, *parts(s_a * (star_a - tmle2), y - star_b, n_a)),
        "ipw": (ipw, *(parts(0 * w, y - ipw, n_b) if len(folds) == 1 else unknown)),
        "mass_imputation": (imputed / n_a, *unknown),
        "naive": (y[s_b > 0].mean(), 0, y[s_b > 0].var(ddof=1) / s_b.sum()),
    }


def kim_haziza(survey, panel, outcome, w=None, copies=None, domain=None):
    """dr2 from the joint equations. `copies` says how often each panel row counts."""
    x_a, x_b, y = matrix(survey), matrix(panel), panel[outcome].to_numpy()
    w = survey.wt.to_numpy() if w is None else w
    copies = np.ones(len(y)) if copies is None else copies
    binary = set(y) <= {0, 1}

    def models(theta, x):
        m = expit(x @ theta[5:]) if binary else x @ theta[5:]
        return m, (m * (1 - m) if binary else np.ones(len(m))), expit(x @ theta[:5])

    def equations(theta):
        (_, slope_a, _), (m, slope, p) = models(theta, x_a), models(theta, x_b)
        balance = x_b.T @ (copies * slope / p) - x_a.T @ (w * slope_a)
        return np.r_[x_b.T @ (copies * (1 / p - 1) * (y - m)), balance] / w.sum()

    theta = root(equations, np.r_[-3, 0.4, 0.3, 0.4, 0, -1, 0.6, 0.5, 0.7, 0])
    (m_a, _, _), (m_b, _, p) = models(theta, x_a), models(theta, x_b)
    s_a, s_b = (1, 1) if domain is None else (domain(survey), domain(panel))
    dr2 = (np.sum(w * s_a * m_a) + np.sum(copies * s_b * (y - m_b) / p)) / np.sum(w * s_a)
    return dr2, m_a, m_b, p


class CrossFitted:
    """Linear and logistic models in given folds, for strata whose clusters divide evenly."""

    def __init__(self, survey, panel, fold_a, fold_b):
        self.survey, self.w = survey, survey.wt.to_numpy()
        self.x_a, self.x_b, self.fold_a, self.fold_b = matrix(survey), matrix(panel), fold_a, fold_b
        self.p_a, self.p_b = self.by_fold(
            lambda a, b: fit_selection(self.x_a[a], self.w[a], self.x_b[b])
        )

    def by_fold(self, train):
        on_a, on_b = np.empty(len(self.x_a)), np.empty(len(self.x_b))
        for k in set(self.fold_b):
            a, b = self.fold_a == k, self.fold_b == k
            model = train(~a, ~b)
            on_a[a], on_b[b] = model(self.x_a[a]), model(self.x_b[b])
        return on_a, on_b

    def mean_of(self, y, binary, rows=True, group=None, at=None):
        """E(y | x) among `rows`; with `group`, a 0/1 covariate, where that is `at`."""
        y = np.asarray(y, float)

        def train(_, b):
            if group is None:
                return fit_outcome(self.x_b[b & rows], y[b & rows], binary)
            model = fit_outcome(np.column_stack([self.x_b, group])[b & rows], y[b & rows], binary)
            return lambda x: model(np.column_stack([x, np.full(len(x), at)]))

        return self.by_fold(train)

    def total(self, y, m):
        return self.w @ m[0] + np.sum((y - m[1]) / self.p_b)

    def variance(self, y, m):
        """Of that total."""
        from_b = np.sum((1 - self.p_b) * ((y - m[1]) / self.p_b) ** 2)
        return design_variance(self.survey, m[0]) + from_b

    def ratio(self, y, m, d=1.0, m_d=(1.0, 1.0)):
        """The ratio of the debiased totals of y and d, and its standard error."""
        m_d = [part * np.ones(len(own)) for part, own in zip(m_d, m, strict=True)]
        size = self.total(d, m_d)
        ratio = self.total(y, m) / size
        centred = [own - ratio * part for own, part in zip(m, m_d, strict=True)]
        return ratio, math.sqrt(self.variance(y - ratio * d, centred)) / size
