"""The log-likelihood and its gradient from the observations themselves, for NUTS under joint tails.

Per-curve sums cannot be made in advance when the noise of each observation, its value or its being an inlier moves
at every step. bayes/plain.py has the same density in PyTensor.
"""

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from .jit import helper
from .mixture import digamma
from .small_matrices import sweep


class Observations(NamedTuple):
    """Standardised. A *division* is one way to choose a curve's inliers, and the curve's density is a sum over them."""

    values: Array  # less the pilot mean
    functions: Array  # (rows, degree + 1): the basis functions that are not zero
    heights: Array
    covariates: Array  # (rows, q)
    inliers: Array  # the rows of each division in turn
    division_offsets: Array  # into those
    curve_offsets: Array  # into the divisions
    log_gross: Array  # by division


class Slopes(NamedTuple):
    coefficients: Array
    values: Array
    log_variances: Array
    nu: float


@helper
def log_likelihood(
    data: Observations, values: Array, log_variances: Array, coefficients: Array, nu: float
) -> tuple[float, Slopes]:
    _, functions, heights, covariates, inliers, division_offsets, curve_offsets, log_gross = data
    size = coefficients.shape[1] - covariates.shape[1]
    rows, roots = _whitened(data, values, log_variances, coefficients)
    moments, terms = np.empty((len(log_gross), size, size)), np.empty((len(log_gross), 2))
    by_row, by_variance = np.zeros(rows.shape), np.zeros(len(rows))
    value = by_nu = 0.0
    _divisions(data, rows, log_variances, nu, moments, terms)
    for curve in range(len(curve_offsets) - 1):
        first, last = curve_offsets[curve], curve_offsets[curve + 1]
        peak, total = -math.inf, 0.0
        for division in range(first, last):
            peak = max(peak, terms[division, 0])
        for division in range(first, last):
            terms[division, 0] = math.exp(terms[division, 0] - peak)
            total += terms[division, 0]
        value += peak + math.log(total)
        for division in range(first, last):
            share = terms[division, 0] / total
            by_nu += share * terms[division, 1]
            for place in range(division_offsets[division], division_offsets[division + 1]):
                row, square = inliers[place], 0.0
                for a in range(size):
                    mapped = 0.0
                    for b in range(size):
                        mapped += moments[division, a, b] * rows[row, b]
                    by_row[row, a] -= share * mapped
                    square += mapped * rows[row, a]
                by_variance[row] += 0.5 * share * (square - 1)
    by_coefficient, by_value = np.zeros(coefficients.shape), np.empty(len(rows))
    for row in range(len(rows)):
        by_value[row] = -by_row[row, 0] * roots[row]
        for a in range(coefficients.shape[1]):
            slope = by_row[row, a] * roots[row] if a < size else -by_value[row] * covariates[row, a - size]
            for j in range(heights.shape[1]):
                by_coefficient[np.uintp(functions[row, j]), a] += heights[row, j] * slope
    return value, Slopes(by_coefficient, by_value, by_variance, by_nu)


@helper
def _whitened(data: Observations, values: Array, log_variances: Array, coefficients: Array) -> tuple[Array, Array]:
    """Each row's mean less its value, and its loadings, all times its 1/sd; and those factors."""
    functions, heights, covariates = data.functions, data.heights, data.covariates
    size = coefficients.shape[1] - covariates.shape[1]
    rows, roots = np.empty((len(values), size)), np.empty(len(values))
    for row in range(len(values)):
        repeated = row > 0 and log_variances[row] == log_variances[row - 1]
        roots[row] = root = roots[row - 1] if repeated else math.exp(-0.5 * log_variances[row])
        for a in range(coefficients.shape[1]):
            total = 0.0 if a else -values[row]
            for j in range(heights.shape[1]):
                total += heights[row, j] * coefficients[np.uintp(functions[row, j]), a]
            if a < size:
                rows[row, a] = root * total
            else:
                rows[row, 0] += root * total * covariates[row, a - size]
    return rows, roots


@helper
def _divisions(data: Observations, rows: Array, log_variances: Array, nu: float, moments: Array, terms: Array) -> None:
    """Fill each division's E[u y yᵀ] for y = (1, z), and its log density and that density's slope in ν."""
    inliers, offsets, size = data.inliers, data.division_offsets, rows.shape[1]
    matrix, counted, constant, constant_slope = np.empty((size, size)), -1, 0.0, 0.0
    for division in range(len(terms)):
        count, log_determinant = offsets[division + 1] - offsets[division], 0.0
        for a in range(size):
            for b in range(size):
                matrix[a, b] = 1.0 if 0 < a == b else 0.0
        for place in range(offsets[division], offsets[division + 1]):
            row = inliers[place]
            log_determinant += log_variances[row]
            for a in range(size):
                for b in range(size):
                    matrix[a, b] += rows[row, a] * rows[row, b]
        log_determinant += sweep(matrix)
        distance, weight = max(matrix[0, 0], 0.0), 1.0
        density, slope = -0.5 * (count * math.log(2 * math.pi) + distance), 0.0
        if nu < math.inf:
            if count != counted:
                counted, shape = count, 0.5 * (nu + count)
                constant = math.lgamma(shape) - math.lgamma(0.5 * nu) - 0.5 * count * math.log(nu * math.pi)
                constant_slope = 0.5 * (digamma(shape) - digamma(0.5 * nu) - count / nu)
            weight, stretch = (nu + count) / (nu + distance), math.log1p(distance / nu)
            density = constant - 0.5 * (nu + count) * stretch
            slope = constant_slope + 0.5 * (weight * distance / nu - stretch)
        terms[division, 0], terms[division, 1] = density - 0.5 * log_determinant + data.log_gross[division], slope
        matrix[0, 0] = -1.0  # column 0 is now −y
        for a in range(size):
            for b in range(size):
                moments[division, a, b] = weight * matrix[a, 0] * matrix[b, 0] - (matrix[a, b] if a and b else 0.0)
