"""Binary values and counts under a Normal guess at their trajectory η, on the scale of the link.

Both log-likelihoods are concave in η and analytic near the real line, so the trapezoid rule converges geometrically.
"""

import math

from .jit import helper

BINOMIAL, COUNT = 2, 3  # codes of a row's kind; 0 is an exact value, and ±1 a censored one
_NEGLIGIBLE = 15.0  # the quadrature stops where the log integrand is this far below its peak
_WIDEST = 1.2  # of its steps, for the likelihood bends within about that; a single trial's is half as wide again
_FURTHEST = 100.0  # that a working value may lie from its trajectory
_MOST_STEPS = 60  # to one side


@helper
def log_likelihood(kind: int, y: float, size: float, theta: float, eta: float) -> tuple[float, float, float, float]:
    """Less its constant; then its slope, minus its second derivative, and its slope in log θ, less a constant too."""
    if kind == COUNT and theta == math.inf:
        mean = size * math.exp(min(eta, 100.0))
        return y * eta - mean, y - mean, mean, 0.0
    # A negative binomial count has the likelihood of y successes in y + θ trials, at the odds mean/θ.
    trials, x = (size, eta) if kind == BINOMIAL else (y + theta, eta + math.log(size / theta))
    small = math.exp(-abs(x))
    softplus, share = max(x, 0.0) + math.log1p(small), (1.0 if x > 0 else small) / (1 + small)
    slope = y - trials * share
    return y * x - trials * softplus, slope, trials * small / (1 + small) ** 2, -theta * softplus - slope


@helper
def tilted(
    kind: int, y: float, size: float, theta: float, mean: float, variance: float, mode: float
) -> tuple[float, float, float, float]:
    """Of the likelihood times N(mean, variance), whose peak is near ``mode``.

    Returns its log integral, the working value and precision that give the same mean and variance, and the slope of the
    first in log θ. The precision is the regression of the score on η, which is accurate for weak and strong rows.
    """
    variance, peak, sd, step = max(variance, 1e-8), 0.0, 0.0, 0.0
    if kind == COUNT and theta == math.inf:  # from far above, each step would come down by only 1
        mode = min(mode, max(math.log((y + 1 + max(mean, 0.0) / variance) / size), 0.0))
    for _ in range(200):  # Newton's method, with steps that cannot leap over the bend
        mode += min(max(step, -1.0 - 0.3 * max(mode, 0.0)), 1.0 - 0.3 * min(mode, 0.0))
        peak, slope, curvature, _ = log_likelihood(kind, y, size, theta, mode)
        sd = 1 / math.sqrt(curvature + 1 / variance)
        step = (slope - (mode - mean) / variance) * sd**2
        if abs(step) < 0.3 * sd:
            break
    peak -= 0.5 * (mode - mean) ** 2 / variance
    spacing = min(1.1 * sd, max(_WIDEST * (1.5 if kind == BINOMIAL and size == 1 else 1.0), sd / 8))
    mass = first = second = score = crossed = by_theta = 0.0
    for way in (1, -1):
        for node in range(0 if way == 1 else 1, _MOST_STEPS):
            shift = way * node * spacing
            height, slope, _, theta_slope = log_likelihood(kind, y, size, theta, mode + shift)
            height -= peak + 0.5 * (mode + shift - mean) ** 2 / variance
            if not height > -_NEGLIGIBLE:
                break
            weight = math.exp(min(height, 300.0))
            mass, first, second = mass + weight, first + weight * shift, second + weight * shift**2
            score, crossed = score + weight * slope, crossed + weight * slope * shift
            by_theta += weight * theta_slope
    first, score = first / mass, score / mass
    precision = (first * score - crossed / mass) / max(second / mass - first**2, 1e-300)
    precision = max(precision, abs(score) / _FURTHEST, 1e-9)
    log_integral = peak + math.log(mass * spacing) - 0.5 * math.log(2 * math.pi * variance)
    return log_integral, mode + first + score / precision, precision, by_theta / mass
