"""The paper, transcribed plainly: m × m matrices, SciPy's splines and densities, nothing from the package."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import integrate, interpolate, special, stats


class Splines:
    def __init__(self, start, stop, knots, degree=3):
        interior = np.linspace(start, stop, knots + 2)[1:-1] if np.isscalar(knots) else knots
        self.breaks = np.r_[start, interior, stop]
        self.p = len(interior) + degree + 1
        self.b = interpolate.BSpline(np.r_[[start] * degree, self.breaks, [stop] * degree], np.eye(self.p), degree)

    def products(self, derivative=0):
        def outer(t):
            return np.outer(self.b(t, derivative), self.b(t, derivative))

        return integrate.quad_vec(outer, self.breaks[0], self.breaks[-1], points=self.breaks)[0]

    def coefficients(self, function):
        grid = np.linspace(self.breaks[0], self.breaks[-1], 20 * self.p)
        return np.linalg.lstsq(self.b(grid), function(grid))[0]


@dataclass
class Model:
    splines: Splines
    theta: np.ndarray
    xi: np.ndarray
    sigma2: float  # for the densities, it may be one for each observation
    nu: float

    @classmethod
    def of(cls, result, degree=3):
        """Read a result's parameters back through its public functions."""
        splines = Splines(*result.domain, result.knots, degree)
        xi = splines.coefficients(result.components) * np.sqrt(result.eigenvalues)
        return cls(splines, splines.coefficients(result.mean), xi, result.noise_variance, result.nu)

    @classmethod
    def with_noise_of(cls, result, curves):
        variances = result.noise_sd(curves.times) ** 2 / result.variance_factor
        return replace(cls.of(result), sigma2=variances + (0 if curves.errors is None else curves.errors**2))

    def each(self, curves):
        """B, x − Bθ, Σ, s and the weight of each curve."""
        columns = (curves.times, curves.values, np.broadcast_to(self.sigma2, len(curves.times)))
        for t, x, variances in zip(*(np.split(column, curves.offsets[1:-1]) for column in columns), strict=True):
            B = self.splines.b(t)
            r = x - B @ self.theta
            sigma = B @ self.xi @ self.xi.T @ B.T + np.diag(variances)
            s = r @ np.linalg.solve(sigma, r)
            yield B, r, sigma, s, 1.0 if self.nu == math.inf else (self.nu + len(t)) / (self.nu + s)

    def log_densities(self, curves):
        def density(r, sigma):
            if self.nu == math.inf:
                return stats.multivariate_normal.logpdf(r, cov=sigma)
            return stats.multivariate_t.logpdf(r, shape=sigma, df=self.nu)

        return np.array([density(r, sigma) for _, r, sigma, _, _ in self.each(curves)])

    def axes(self):
        values, vectors = np.linalg.eigh(self.xi.T @ self.splines.products() @ self.xi)
        return values[::-1], (self.xi @ vectors / np.sqrt(values))[:, ::-1]

    def estimating_equations(self, curves):
        """The left sides of the paper's four equations."""
        first, S, fourth = 0.0, 0.0, 0.0
        for B, r, sigma, _, w in self.each(curves):
            inverse = np.linalg.inv(sigma)
            gradient = B.T @ inverse @ r
            first = first + w * gradient
            S = S - B.T @ inverse @ B + w * np.outer(gradient, gradient)
            fourth += -np.trace(inverse) / 2 + w * r @ inverse @ inverse @ r / 2
        H = self.axes()[1]
        second = (np.eye(len(H)) - self.splines.products() @ H @ H.T) @ S @ H
        return first, second, np.diag(H.T @ S @ H), fourth

    def em_step(self, curves):
        p, d = self.xi.shape
        left, right, kron, gradient, squares = (
            np.zeros((p, p)),
            np.zeros(p),
            np.zeros((p * d, p * d)),
            np.zeros(p * d),
            0,
        )
        for B, r, sigma, _, w in self.each(curves):
            z = self.xi.T @ B.T @ np.linalg.solve(sigma, r)
            spread = np.linalg.inv(np.eye(d) + self.xi.T @ B.T @ B @ self.xi / self.sigma2)
            left += w * B.T @ B
            right += w * B.T @ (r + B @ self.theta - B @ self.xi @ z)
            kron += np.kron(spread + w * np.outer(z, z), B.T @ B)
            gradient += w * np.kron(z, B.T @ r)
            squares += w * np.sum((r - B @ self.xi @ z) ** 2) + np.trace(B @ self.xi @ spread @ self.xi.T @ B.T)
        xi = np.linalg.solve(kron, gradient).reshape(d, p).T
        return Model(self.splines, np.linalg.solve(left, right), xi, squares / len(curves.values), self.nu)

    def sandwich(self, curves):
        """M₁₁⁻¹ A M₁₁⁻¹ / n."""
        M, A, n = 0.0, 0.0, len(curves)
        for B, r, sigma, s, w in self.each(curves):
            inverse, m = np.linalg.inv(sigma), len(r)
            M = M + (2 * (self.nu + m) * s / (m * (self.nu + s) ** 2) - w) * B.T @ inverse @ B / n
            A = A + w**2 * np.outer(B.T @ inverse @ r, B.T @ inverse @ r) / n
        return np.linalg.inv(M) @ A @ np.linalg.inv(M) / n


def sequence(curves, knots, d, nu, goal=math.inf, tol=1e-6):
    """The paper's recursion for 0, 1, …, d components. Each stage stops when ten steps gain under ``tol`` each;
    the last also stops on reaching ``goal``."""
    start, stop = curves.times.min(), curves.times.max()
    splines = Splines(start, stop, knots)
    model = Model(splines, np.zeros(splines.p), np.zeros((splines.p, 0)), np.mean(curves.values**2), nu)
    for k in range(d + 1):
        if k:
            last = model.axes()[0][-1] / (stop - start) if k > 1 else model.sigma2
            model.xi = np.c_[model.xi, np.full(splines.p, math.sqrt(last / 2))]
        before, value = -math.inf, model.log_densities(curves).sum()
        while value - before > 10 * tol and not (k == d and value >= goal):
            for _ in range(10):
                model = model.em_step(curves)
            before, value = value, model.log_densities(curves).sum()
    return model


def separate_tails(B, r, xi, sigma2, nu):
    """Log density and the mean noise and score weights of one curve, by a grid over both log weights."""
    logs = np.arange(-22, 6, 0.1)
    values, vectors = np.linalg.eigh(B @ xi @ xi.T @ B.T)
    values = np.where(values > 1e-12 * values.max(), values, 0.0)
    noise, score = np.meshgrid(np.exp(logs), np.exp(logs), indexing="ij")
    sd = np.sqrt(values / score[..., None] + sigma2 / noise[..., None])
    prior = stats.gamma.logpdf(np.exp(logs), nu / 2, scale=2 / nu) + logs
    height = stats.norm.logpdf(vectors.T @ r, scale=sd).sum(axis=-1) + prior[:, None] + prior
    mass = np.exp(height - height.max())
    return height.max() + math.log(mass.sum() * 0.01), np.average(noise, weights=mass), np.average(score, weights=mass)


def censored_log_densities(model, curves, separate=False):
    """By a grid over the scores and the log weight; for one component, over both weights if they are ``separate``."""
    step, d, cuts = 0.2, model.xi.shape[1], curves.offsets[1:-1]
    scores = np.stack(np.meshgrid(*[np.arange(-7, 7, step)] * d), axis=-1).reshape(-1, d)
    logs, prior = np.zeros(1), np.zeros(1)
    if model.nu < math.inf:
        logs = np.arange(-12, 4, 0.4)
        prior = stats.gamma.logpdf(np.exp(logs), model.nu / 2, scale=2 / model.nu) + logs + math.log(0.4)
    noise, score = np.meshgrid(logs, logs) if separate else (logs, logs)
    noise_sd, score_sd = (
        math.sqrt(model.sigma2) * np.exp(-noise.reshape(-1, 1, 1) / 2),
        np.exp(-score.reshape(-1, 1, 1) / 2),
    )
    prior = (prior[:, None] + prior if separate else prior).reshape(-1, 1) + stats.norm.logpdf(scores).sum(axis=1)
    found = []
    for (B, r, *_), sides in zip(model.each(curves), np.split(curves.censored, cuts), strict=True):
        z = (r - score_sd * (scores @ model.xi.T @ B.T)) / noise_sd
        exact = -0.5 * z[..., sides == 0] ** 2 - np.log(noise_sd * math.sqrt(2 * math.pi))
        tails = special.log_ndtr((sides * z)[..., sides != 0])
        found.append(special.logsumexp(exact.sum(axis=-1) + tails.sum(axis=-1) + prior) + d * math.log(step))
    return np.array(found)


def count_log_probability(row, eta):
    """Binomial where the row has no θ."""
    if np.isnan(row["theta"]):
        return stats.binom.logpmf(row["value"], row.get("trials", 1), special.expit(eta))
    mean = row.get("exposure", 1) * np.exp(eta.clip(-200, 200))
    if row["theta"] == math.inf:
        return stats.poisson.logpmf(row["value"], mean)
    return stats.nbinom.logpmf(row["value"], row["theta"], row["theta"] / (row["theta"] + mean))


@dataclass
class Measured:
    """Any result with one component, row by row, as its public functions give it. Outcomes may be several."""

    table: object  # the curves' frame, with the columns y (on the model's scale), mean, loading, sd and log_slope
    nu: float

    @classmethod
    def of(cls, result, curves):
        table = curves.to_frame().assign(log_slope=0.0, y=np.nan).fillna({"error": 0.0})
        transforms = result.transform if isinstance(result.transform, dict) else {None: result.transform}
        factor = result.variance_factor
        for name, transform in transforms.items():
            theta = result.dispersion if name is None else result.dispersion[name]
            rows = table.index if name is None else table.index[table["outcome"] == name]
            t, x, own = table.loc[rows, "time"], table.loc[rows, "value"].to_numpy(), {"outcome": name}
            table.loc[rows, "mean"] = result.mean(t, scale="model", **own)
            table.loc[rows, "loading"] = result.components(t, **own)[:, 0] * math.sqrt(result.eigenvalues[0])
            table.loc[rows, "theta"], sds = theta, result.noise_sd(t, **own)
            if np.isnan(sds).all():  # binary values or counts, whose rows are those with no y
                table.loc[rows, "sd"] = 1.0
                continue
            slope = (transform.forward(x + 1e-6) - transform.forward(x - 1e-6)) / 2e-6
            errors = slope * table.loc[rows, "error"] if "error" in table else 0.0
            table.loc[rows, "y"], table.loc[rows, "log_slope"] = transform.forward(x), np.log(slope)
            table.loc[rows, "sd"] = np.sqrt(sds**2 / factor + errors**2)
        return cls(table, result.nu)

    def moved(self, shift, log_stretch):
        table = self.table.assign(
            mean=self.table["mean"] + shift, loading=self.table["loading"] * math.exp(log_stretch)
        )
        return replace(self, table=table)

    def row_log_densities(self, rows, trajectory, weight):
        sd, side = rows["sd"].to_numpy() / np.sqrt(weight), np.asarray(rows.get("censored", 0))
        z = (rows["y"].to_numpy() - trajectory) / sd
        exact = -0.5 * z**2 - np.log(sd * math.sqrt(2 * math.pi)) + rows["log_slope"].to_numpy()
        found = np.where(side == 0, exact, special.log_ndtr(side * z)) if side.any() else exact
        for k in np.flatnonzero(rows["y"].isna()):
            found[..., k] = count_log_probability(rows.iloc[k], trajectory[..., k])
        return found

    def integrals(self):
        """(2, curves): the log density and the mean score, by a grid over the score and the log weight."""
        standard, weights, prior = np.arange(-7, 7, 0.04), np.ones((1, 1)), 0.0
        if self.nu < math.inf:
            weights = np.exp(np.arange(-7, 3, 0.25))[:, None]
            prior = stats.gamma.logpdf(weights, self.nu / 2, scale=2 / self.nu) + np.log(0.25 * weights)
        scores, found = standard / np.sqrt(weights), []
        for _, rows in self.table.groupby("id"):
            trajectory = rows["mean"].to_numpy() + scores[..., None] * rows["loading"].to_numpy()
            height = self.row_log_densities(rows, trajectory, weights[..., None]).sum(axis=-1)
            height += prior + stats.norm.logpdf(standard) + math.log(0.04)
            found.append((special.logsumexp(height), np.sum(special.softmax(height) * scores)))
        return np.transpose(found)
