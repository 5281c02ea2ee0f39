"""The formulas as they are printed, loop by loop, sharing no code with the package."""

import itertools

import numpy as np


def fibres(point, mode):
    """The mode's fibres of one time point, with the other modes in row-major order."""
    ranges = [[slice(None)] if k == mode else range(n) for k, n in enumerate(point.shape)]
    return [point[index] for index in itertools.product(*ranges)]


def fibre_sum(x, weights, mode):
    """(samples, T, d_k): at each time, the weights times the matrix whose rows are the fibres."""
    return np.stack([np.asarray(weights, float) @ np.array(fibres(point, mode)) for point in x], 1)


def projected_covariance(x, weights, mode):
    return np.array(
        [
            sum(np.outer(y - sums.mean(0), y - sums.mean(0)) for y in sums) / len(x)
            for sums in fibre_sum(x, weights, mode)
        ]
    )


def leading(matrix, count):
    return np.linalg.eigh(matrix)[1][:, ::-1][:, :count].copy()


def kron_except(vectors, mode):
    product = np.ones(1)
    for vector in vectors[:mode] + vectors[mode + 1 :]:
        product = np.kron(product, vector)
    return product


def project(x, directions, steps):
    """Each mode's covariance at the last of so many simultaneous projections."""
    for _ in range(steps):
        covariances = [
            projected_covariance(x, [kron_except(directions, mode)], mode)[0]
            for mode in range(x.ndim - 1)
        ]
        directions = [leading(covariance, 1)[:, 0] for covariance in covariances]
    return covariances


def pre_average(x, subsets, mode, n_keep, eigen_index):
    covariances = projected_covariance(x, subsets, mode)
    spectra = [np.linalg.eigvalsh(covariance)[::-1] for covariance in covariances]
    order = np.argsort([-values[0] / values[eigen_index - 1] for values in spectra])
    return covariances[order[:n_keep]].mean(0)


def bootstrap_votes(x, weights, mode):
    """Each resample's rank at the steadiest C. The first row of weights is not resampled."""
    spectra = []
    for covariance in projected_covariance(x, weights, mode):
        deviations = np.sqrt(np.diag(covariance)) if covariance.any() else 1
        spectra.append(np.linalg.eigvalsh(covariance / np.outer(deviations, deviations)))
    candidates = []
    for tenths in range(1, 1001):
        threshold = 1 + tenths / 10 / np.sqrt(len(x))
        plain, *ranks = [int((values > threshold).sum()) for values in spectra]
        if 1 <= plain <= 10:
            candidates.append((round(np.var(ranks), 12), threshold, ranks))
    return min(candidates)[1:]


def vote(spectra, thresholds, min_rank, max_rank):
    """The steadiest allowed threshold, whether the cap bound, and the count of each rank."""
    plain, *ranks = [[int((row > level).sum()) for level in thresholds] for row in spectra]
    ranks = np.array(ranks or [plain])
    enough = [c for c, rank in enumerate(plain) if rank >= min_rank]

    def steadiest(allowed):
        nearest = enough[-1] if enough else 0
        return min(allowed, key=lambda c: round(np.var(ranks[:, c]), 12), default=nearest)

    chosen = steadiest([c for c in enough if plain[c] <= max_rank])
    votes = [int((ranks[:, chosen] == rank).sum()) for rank in range(spectra.shape[1] + 1)]
    return chosen, plain[steadiest(enough)] > max_rank, votes
