"""The normal distribution of x, the log of a positive parameter."""

from dataclasses import dataclass
from math import log, sqrt

import numpy as np
from numpy.linalg import LinAlgError

from spvmp.arrays import Array
from spvmp.distributions.normal import LOG_2PI


@dataclass(frozen=True)
class LogNormalMessage:
    """exp(linear x - precision x² / 2)."""

    linear: float
    precision: float

    @classmethod
    def through(cls, x: float, slope: float, curvature: float) -> "LogNormalMessage":
        """The message with this slope at x. Its precision is raised until it asks for a step of at most 1."""
        precision = max(curvature, abs(slope))
        return cls(slope + precision * x, precision)

    def __add__(self, other: "LogNormalMessage") -> "LogNormalMessage":
        return LogNormalMessage(self.linear + other.linear, self.precision + other.precision)

    def __mul__(self, factor: float) -> "LogNormalMessage":
        return LogNormalMessage(factor * self.linear, factor * self.precision)


@dataclass(frozen=True)
class LogNormal:
    """x ~ N(mean, variance). With no variance, a known x."""

    mean: float
    variance: float = 0.0

    @classmethod
    def from_message(cls, message: LogNormalMessage) -> "LogNormal":
        if not message.precision > 0:
            raise LinAlgError("the distribution of a parameter is improper")
        return cls(message.linear / message.precision, 1 / message.precision)

    @property
    def entropy(self) -> float:
        return (1 + LOG_2PI + log(self.variance)) / 2 if self.variance else 0.0

    def expect(self, message: LogNormalMessage) -> float:
        """The expected log of a message."""
        return message.linear * self.mean - message.precision * (self.mean**2 + self.variance) / 2

    def shift_from(self, other: "LogNormal") -> Array:
        return np.array([(self.mean - other.mean) / sqrt(self.variance or 1.0)])

    def from_normals(self, normals: Array) -> Array:
        """Turn (n, 1) standard normal values into n draws of the parameter."""
        return np.exp(self.mean + sqrt(self.variance) * normals[:, 0])
