"""What the fit takes out of the curves' residuals, given back for the sandwich.

The mean and the effects are a weighted regression on the curves. Curve i has the information H_i about its own mean,
whose estimate has the covariance K_i, so its leverage is the matrix L = H_i K_i. Its residual keeps only I − L of its
variance, and none at a time when no other curve is seen.

Bell and McCaffrey multiply the residual by (I − L)^−½, which fails as L nears I. We multiply it by I + L/2, the same to
first order, and take the variance that is still missing, (3L² + L³)/4, from the model.

The model itself is too sure there: with no residual to explain, the likelihood shrinks the components to nothing. So we
also allow for a shift of the usual size, times L², which matters only where L nears I.
"""

import numpy as np

from .._support import Array, linalg
from ..core.latents import latents, tails_on_a_grid
from ..core.likelihood import NUMBERS_AT_ONCE, Moments
from ..core.parameters import Parameters
from ..core.penalty import free_coordinates, stiffness
from ..core.statistics import Statistics
from ..kernels.mixture import JOINT
from .solver import Objective

_MOST_CURVES = 500  # that are corrected; leverages add up to the number of coefficients, so the rest have little


def regressors(statistics: Statistics) -> Array:
    """(curves, 1 + q): ones for the mean, then the covariates."""
    return np.column_stack([np.ones(statistics.n_curves), statistics.covariates])


def indispensable(statistics: Statistics, kept: Array) -> Array:
    """The curves beyond the ``kept`` ones without which an effect could not be found, such as all those of a level."""
    design = regressors(statistics)
    lost = linalg.null_space(design[kept].T @ design[kept], rcond=1e-12)
    return statistics.included & ~kept & (np.abs(design @ lost) > 1e-6).any(axis=1)


def regression_information(statistics: Statistics, found: Moments | None = None, weights: Array | float = 1.0) -> Array:
    """About the flattened (p, 1 + q) coefficients of the mean and the effects, with the scores integrated out.

    ``weights`` multiply the curves' own. Without an E step, it is the Gram matrix of the design alone.
    """
    design = regressors(statistics)
    p, size = len(statistics.gram), design.shape[1]
    blocks = np.empty((p, size, p, size))
    for a, b in zip(*np.triu_indices(size), strict=True):
        factors = weights * design[:, a] * design[:, b]
        block = found.mean_information(factors) if found else statistics.including(factors).gram
        blocks[:, a, :, b] = blocks[:, b, :, a] = block
    return blocks.reshape(p * size, -1)


def regression_stiffness(objective: Objective, parameters: Parameters) -> Array:
    """The penalty's second derivative in those coefficients."""
    alphas = np.delete(objective.penalty_at(parameters).alphas, np.s_[1 : parameters.n_components + 1], axis=1)
    return stiffness(objective.penalty.roughness, alphas)


def missing_meat(objective: Objective, parameters: Parameters) -> Array:
    """What to add to the sum of squares of the curves' gradients, in the coordinates of ``Parameters.flat``."""
    statistics, sample = objective.statistics, objective.statistics.subsample
    found = latents(sample, parameters, JOINT)
    tails = tails_on_a_grid(found.distance[sample.included], found.sizes[sample.included])
    information = regression_information(statistics, Moments.of(statistics, parameters))
    covariance = regression_covariance(objective, parameters, information)
    chosen = statistics.subset(_most_leveraged(objective, parameters))
    parts = chosen.parts(NUMBERS_AT_ONCE // len(covariance) ** 2)
    return np.sum([_of_part(part, objective, parameters, covariance, tails) for part in parts], axis=0)


def regression_covariance(objective: Objective, parameters: Parameters, information: Array) -> Array:
    """The inverse of that with the penalty added, as (p, 1 + q, p, 1 + q)."""
    free = free_coordinates(objective.penalty.edges, np.append(False, objective.penalty.constant))
    matrix = free.T @ (information + regression_stiffness(objective, parameters)) @ free
    matrix[np.diag_indices_from(matrix)] += 1e-12 * (np.diag(matrix) + np.median(np.diag(matrix)))
    shape = (len(parameters.coefficients), 1 + len(objective.penalty.constant))
    return (free @ np.linalg.solve(matrix, free.T)).reshape(*shape, *shape)


def _most_leveraged(objective: Objective, parameters: Parameters) -> Array:
    """The positions of the included curves whose times and covariates are the most unusual."""
    statistics, packed = objective.statistics, objective.statistics.packed
    included, design = np.flatnonzero(statistics.included), regressors(statistics)
    if len(included) <= _MOST_CURVES:
        return included
    information = regression_information(statistics) / parameters.noise_variance
    inverse = regression_covariance(objective, parameters, information)
    by_feature = np.pad(inverse, [(0, 1), (0, 0)] * 2)[packed.left, :, packed.right]
    traces = np.zeros(statistics.n_curves)
    for a, column in enumerate(design.T):
        products = (packed.features.swapaxes(1, 2) @ by_feature[:, a]).reshape(-1, design.shape[1])
        traces += column * np.sum(products[: len(design)] * design, axis=1)
    return included[np.argsort(-traces[included], kind="stable")[:_MOST_CURVES]]


def _typical_shifts(objective: Objective, parameters: Parameters) -> Array:
    """(p, outcomes): for each outcome, the constant that is as large as the curves' usual departure from the mean."""
    gram, loadings, edges = objective.statistics.gram, parameters.coefficients[:, 1:], objective.penalty.edges
    constants = np.repeat(np.eye(len(edges) - 1), np.diff(edges), axis=0)
    squares = np.sum(loadings * (gram @ loadings), axis=1) @ constants
    return constants * np.sqrt(squares.clip(0) / (gram.sum(axis=0) @ constants).clip(1e-300))


def _of_part(
    part: Statistics, objective: Objective, parameters: Parameters, covariance: Array, tails: tuple[float, float]
) -> Array:
    """``tails`` are the ν and the scale factor that the curves show."""
    n, (p, width), found = part.n_curves, parameters.columns.shape, latents(part, parameters, JOINT)
    grams = part.grams(part.packed.features.swapaxes(1, 2).reshape(len(part.counts), -1)[:n])
    grams /= parameters.noise_variance
    with_loadings, weights = grams @ parameters.coefficients[:, 1:], found.noise_weight
    information = weights[:, None, None] * (grams - with_loadings @ found.score_scatter @ with_loadings.swapaxes(1, 2))
    design = regressors(part)
    leverage = information @ np.tensordot(design[:, :, None] * design[:, None], covariance, ([1, 2], [1, 3]))

    # A residual reaches the gradient of each function times the curve's own factor for it.
    factors = np.column_stack([np.ones(n), found.scores, part.covariates])
    gradients = Moments.of(part, parameters, objective.tails).gradients
    inflated = gradients.copy()
    inflated[:, :-1] += (leverage @ gradients[:, :-1:width, None] / 2 * factors[:, None]).reshape(n, -1)
    meat = inflated.T @ inflated - gradients.T @ gradients

    nu, scale = tails
    dispersion = weights * (nu * scale + found.distance) / (nu + found.sizes)  # a gradient's variance over H_i
    rest = leverage @ leverage @ (3 * information + leverage @ information) / 4
    rest *= dispersion[:, None, None]
    shifted = leverage @ leverage @ information @ _typical_shifts(objective, parameters)
    rest += scale * shifted @ shifted.swapaxes(1, 2)
    products = factors[:, :, None] * factors[:, None]
    meat[:-1, :-1] += np.tensordot(rest, products, (0, 0)).transpose(0, 2, 1, 3).reshape(p * width, -1)
    return meat
