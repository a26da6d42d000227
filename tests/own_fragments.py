"""Fragments and nodes as a user would write them, with nothing but the public toolkit."""

from types import SimpleNamespace

import numpy as np
from scipy.special import digamma, erf, gammaln, log_softmax

from spvmp import toolkit as tk

LOG_2PI = np.log(2 * np.pi)


def regression(n=30, coefficients=(1.0, -0.5), sd=0.7, seed=0):
    rng = np.random.default_rng(seed)
    matrix = np.column_stack([np.ones(n), rng.normal(size=(n, len(coefficients) - 1))])
    return matrix @ coefficients + rng.normal(0, sd, n), matrix


class Laplace(tk.Fragment):
    """θ_j ~ Laplace(0, b), with b a Variance node."""

    conjugate = False

    def __init__(self, theta, b):
        self.nodes = self.theta, self.b = theta, b

    def absolute(self, q):
        m, s = q[self.theta].mean, np.sqrt(q[self.theta].covariance.diagonal())
        slope, bend = erf(m / s / np.sqrt(2)), np.sqrt(2 / np.pi) * np.exp(-((m / s) ** 2) / 2) / s
        return m * slope + s**2 * bend, slope, bend

    def message(self, node, q):
        size, slope, bend = self.absolute(q)
        if node is self.b:
            return -len(size), -size.sum()
        rate = q[self.b].mean_inverse
        return rate * (bend * q[self.theta].mean - slope), -rate * bend / 2

    def expected_log_factor(self, q):
        return -(np.log(2) + q[self.b].mean_log_det + q[self.b].mean_inverse * self.absolute(q)[0]).sum()


class Counts(tk.Fragment):
    """y ~ Poisson(exp(Cθ))."""

    conjugate = False

    def __init__(self, theta, y, matrix):
        self.nodes, self.y, self.matrix = [theta], y, matrix

    def moments(self, q):
        theta = q[self.nodes[0]]
        m = self.matrix @ theta.mean
        return m, np.exp(m + (self.matrix @ theta.covariance * self.matrix).sum(axis=1) / 2)

    def message(self, node, q):
        m, w = self.moments(q)
        return (self.y - w + w * m) @ self.matrix, -(self.matrix.T * w) @ self.matrix / 2

    def expected_log_factor(self, q):
        m, w = self.moments(q)
        return (self.y * m - w - gammaln(self.y + 1)).sum()


class Penalty(tk.Fragment):
    """Blocks u_i ~ N(0, Σ): the package's own penalization, written again."""

    def __init__(self, u, sigma):
        self.nodes = self.u, self.sigma = u, sigma
        self.m, self.d = u.size // sigma.size, sigma.size

    def scatter(self, q):
        second = q[self.u].covariance + np.outer(q[self.u].mean, q[self.u].mean)
        return np.einsum("aiaj->ij", second.reshape(self.m, self.d, self.m, self.d))

    def message(self, node, q):
        if node is self.u:
            return np.zeros(node.size), -np.kron(np.eye(self.m), q[self.sigma].mean_inverse) / 2
        return -self.m / 2, -self.scatter(q) / 2

    def expected_log_factor(self, q):
        sigma = q[self.sigma]
        return (
            -(self.m * (self.d * LOG_2PI + sigma.mean_log_det) + np.sum(self.scatter(q) * sigma.mean_inverse))
            / 2
        )


class Pair(tk.Fragment):
    """y ~ N(a + b, noise) or, if `product`, N(ab, noise), for single coefficients a and b."""

    def __init__(self, a, b, y, noise, product=False):
        self.nodes, self.y, self.noise, self.product = (a, b), y, noise, product

    def message(self, node, q):
        (other,) = (q[each] for each in self.nodes if each is not node)
        if self.product:
            return self.y * other.mean / self.noise, -(other.mean**2 + other.covariance) / (2 * self.noise)
        return (self.y - other.mean) / self.noise, -1 / (2 * self.noise)

    def expected_log_factor(self, q):
        (a, u), (b, v) = ((q[each].mean[0], q[each].covariance[0, 0]) for each in self.nodes)
        mean, variance = (a * b, a * a * v + b * b * u + u * v) if self.product else (a + b, u + v)
        return -(LOG_2PI + np.log(self.noise) + ((self.y - mean) ** 2 + variance) / self.noise) / 2


class Gamma(tk.Node):
    """Statistics log x and x."""

    def posterior(self, first, second):
        shape, rate = first + 1, -second
        entropy = shape - np.log(rate) + gammaln(shape) + (1 - shape) * digamma(shape)
        statistics = digamma(shape) - np.log(rate), shape / rate
        return SimpleNamespace(shape=shape, rate=rate, statistics=statistics, entropy=entropy.sum())


class Fixed(tk.Fragment):
    """A constant message to a node of one's own."""

    def __init__(self, node, natural, constant=0.0):
        self.nodes, self.natural, self.constant = [node], natural, constant

    def message(self, node, q):
        return self.natural

    def expected_log_factor(self, q):
        return self.constant + sum(map(np.vdot, self.natural, q[self.nodes[0]].statistics))


class Labels(tk.Node):
    """A one-hot row for each response."""

    def posterior(self, logits):
        logs = log_softmax(logits, axis=1)
        return SimpleNamespace(statistics=(np.exp(logs),), entropy=-(np.exp(logs) * logs).sum())


class ScaleMixture(tk.Fragment):
    """y_i ~ N(0, variances[k]), where its label k is equally likely to be any."""

    def __init__(self, labels, variances, y):
        self.nodes, self.labels, self.variances, self.y = [labels, *variances], labels, variances, y

    def logs(self, q):
        each = [q[node].mean_log_det + self.y**2 * q[node].mean_inverse for node in self.variances]
        return -(LOG_2PI + np.transpose(each)) / 2 - np.log(len(each))

    def message(self, node, q):
        if node is self.labels:
            return (self.logs(q),)
        shares = q[self.labels].statistics[0][:, self.variances.index(node)]
        return -shares.sum() / 2, -shares @ self.y**2 / 2

    def expected_log_factor(self, q):
        return np.vdot(q[self.labels].statistics[0], self.logs(q))
