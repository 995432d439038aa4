"""Uncertain quantities that keep one value for a whole run or sample."""

import copyreg
import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError


class _Frozen:
    """One of SciPy's other kinds of distribution, with the methods of a frozen one. `text` tells it from others."""

    def __init__(self, source: Any, text: str) -> None:
        self.source, self.text = source, text
        self.dist, self.kwds = SimpleNamespace(name=text.partition("(")[0]), dict[str, Any]()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "source":
            raise AttributeError(name)
        renamed = {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf", "std": "standard_deviation", "var": "variance"}
        return getattr(self.source, name if hasattr(self.source, name) else renamed.get(name, name))

    def rvs(self, size: Any = (), random_state: Any = None) -> Array:
        return np.asarray(self.ppf(np.random.default_rng(random_state).random(size).clip(1e-16)), float)

    def stats(self, moments: str = "mv") -> tuple[Any, ...]:
        """The mean for "m", and the variance for "v"."""
        return tuple({"m": self.mean, "v": self.var}[letter]() for letter in moments)


@cache
def _mend_copies() -> None:
    """Tell pickle how to copy the two distributions that SciPy does not bring back, wherever they are held.

    `Normal.__new__` with no arguments gives the standard normal, whatever state follows. `poisson_binom` loses the
    methods that read its list of probabilities.
    """
    from scipy import stats

    copyreg.pickle(stats.Normal, lambda normal: (_blank_normal, (), normal.__reduce_ex__(2)[2]))
    copyreg.pickle(type(stats.poisson_binom([0.5])), lambda trials: (_poisson_binomial, (trials.args, trials.kwds)))


def _poisson_binomial(args: tuple[Any, ...], kwds: dict[str, Any]) -> Any:
    from scipy.stats import poisson_binom

    _mend_copies()  # a worker may pass it on
    return poisson_binom(*args, **kwds)


def _blank_normal() -> Any:
    from scipy.stats import Normal

    _mend_copies()
    return object.__new__(Normal)


def frozen(source: Any) -> Any:
    """Any SciPy distribution of one variable as a frozen one, or None for anything else.

    Besides frozen ones, those are random variables such as `scipy.stats.Normal`, histograms and lists of values.
    """
    if isinstance(source, type):
        return None
    if hasattr(source, "dist") and hasattr(source, "ppf"):
        _mend_copies()
        return source
    if hasattr(source, "icdf") and hasattr(source, "iccdf"):
        from scipy import stats

        _mend_copies()
        if isinstance(source, stats.Normal) and np.ndim(source.mean()) == 0:
            return stats.norm(float(source.mean()), float(source.standard_deviation()))
        if isinstance(source, stats.Uniform) and np.ndim(source.mean()) == 0:
            low, high = map(float, source.support())
            return stats.uniform(low, high - low)
        return _Frozen(source, re.sub(r"np\.float64\(([^()]*)\)", r"\1", " ".join(repr(source).split())))
    if hasattr(source, "ppf"):
        from scipy import stats

        if isinstance(source, stats.rv_histogram) or hasattr(source, "xk"):
            quantiles = source.ppf(np.linspace(0.0005, 0.9995, 1000)).astype("f4")
            kind, (low, high) = "values" if hasattr(source, "xk") else "histogram", source.support()
            return _Frozen(source, f"{kind}({low:g} to {high:g}, #{hashlib.sha256(quantiles).hexdigest()[:8]})")
    return None


def draw(distribution: Any, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Independent values of a frozen distribution, from among those that its quantile function gives.

    SciPy's own `rvs` cuts a discrete one's values to whole numbers after adding `loc`, and wraps a circular one's
    into one turn. So the standard form is drawn, and is moved and stretched here.
    """
    from scipy import stats

    family = distribution.dist
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        return np.asarray(distribution.rvs(size=shape, random_state=rng), float)
    shapes = distribution.args[: family.numargs]
    named = dict(zip(("loc", "scale"), distribution.args[family.numargs :], strict=False)) | distribution.kwds
    location = named.pop("loc", 0)
    scale = named.pop("scale", 1)
    values = np.asarray(family.rvs(*shapes, **named, size=shape, random_state=rng), float)
    values *= scale
    values += location
    return values


def is_normal(distribution: Any) -> bool:
    """Whether a frozen distribution is the normal one."""
    return getattr(getattr(distribution, "dist", None), "name", None) == "norm"


def is_multivariate_normal(source: Any) -> bool:
    """Whether it came from `scipy.stats.multivariate_normal`, whose class SciPy does not export."""
    if not hasattr(source, "cov") or not hasattr(source, "rvs"):
        return False
    from scipy.stats import multivariate_normal

    return isinstance(source, type(multivariate_normal()))


def checked(distribution: Any, what: str) -> Any:
    """Check for a SciPy distribution of one variable with valid parameters, and return it as a frozen one."""
    if frozen(distribution) is None:
        raise InputError(
            f"{what} must be a frozen SciPy distribution, such as scipy.stats.norm(2, 0.1), not {distribution!r}."
        )
    distribution = frozen(distribution)
    with np.errstate(all="ignore"):
        median = distribution.ppf(0.5)
    if np.ndim(median) or not np.isfinite(median):
        raise InputError(
            f"{what} has invalid parameters: {describe(distribution)}. Give single numbers and a positive scale."
        )
    return distribution


def describe(distribution: Any) -> str:
    """A frozen distribution as the user wrote it."""
    if isinstance(distribution, _Frozen):
        return distribution.text
    arguments = [*map(str, distribution.args), *(f"{key}={value}" for key, value in distribution.kwds.items())]
    return f"{distribution.dist.name}({', '.join(arguments)})"


def square_root(matrix: Any, names: Sequence[str], what: str) -> Array:
    """Return S with S Sᵀ = matrix, for a covariance or correlation that must be positive semidefinite."""
    try:
        matrix = np.asarray(matrix, float)
    except (TypeError, ValueError):  # ragged, or not numbers
        matrix = np.empty(0)
    size = len(names)
    if matrix.shape != (size, size) or not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T, atol=0):
        raise InputError(f"{what} of {', '.join(names)} must be a symmetric {size} × {size} matrix of numbers.")
    stds = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    values, vectors = np.linalg.eigh(matrix / np.outer(stds, stds))
    if values[0] < -1e-10:
        raise InputError(
            f"{what} of {', '.join(names)} is not positive semidefinite (scaled eigenvalue {values[0]:.3g}). "
            "Check its signs, and weaken the correlations."
        )
    return stds[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T


@dataclass(frozen=True, eq=False)
class Correlated:
    """Distributions that move together, joined by a Gaussian copula.

    In `uncertainty=`, its key is a tuple of names, one for each distribution.

    distributions: frozen SciPy distributions, each in its variable's unit.
    correlation: the correlation matrix of their normal scores, or one number for every pair.

    >>> from scipy.stats import norm, uniform
    >>> uncertainty = {("rate", "fouling"): Correlated([norm(1, 0.1), uniform(0, 2)], 0.6)}
    """

    distributions: Sequence[Any]
    correlation: Any

    def __post_init__(self) -> None:
        members = checks.sequence(self.distributions, "Correlated's distributions")
        members = tuple(checked(member, "Each member of Correlated") for member in members)
        names = [describe(member) for member in members]
        if not members:
            raise InputError("Correlated has no distributions. Give one for each name of its key.")
        matrix = self.correlation
        if np.asarray(matrix, object).ndim == 0:
            matrix = np.where(np.eye(len(names)), 1.0, checks.number(matrix, "The correlation"))
        square_root(matrix, names, "The correlation")
        if not np.allclose(np.diag(matrix), 1):
            raise InputError(
                "A correlation matrix has ones on its diagonal. Divide a covariance by the standard deviations."
            )
        checks.set_fields(self, distributions=members, correlation=np.asarray(matrix, float))


@dataclass(frozen=True, eq=False)
class Joint:
    """Named quantities with their marginal distributions and the correlation of their normal scores."""

    names: tuple[str, ...]
    marginals: tuple[Any, ...]
    correlation: Array

    @property
    def mean(self) -> Array:
        return np.array([marginal.mean() for marginal in self.marginals], float)

    @property
    def stds(self) -> Array:
        return np.array([marginal.std() for marginal in self.marginals], float)

    @cached_property
    def support(self) -> Array:
        """Rows of each quantity's least and greatest value, which may be infinite."""
        return np.array([marginal.support() for marginal in self.marginals], float).T

    @property
    def described(self) -> dict[str, str]:
        """Each marginal as the user wrote it, by name."""
        return dict(zip(self.names, map(describe, self.marginals), strict=True))

    @cached_property
    def covariance(self) -> Array:
        """Exact for normal or independent quantities; otherwise it takes the scores' correlation for theirs."""
        stds = self.stds
        return self.correlation * np.outer(stds, stds)

    @cached_property
    def _root(self) -> Array | None:
        """That of the correlation, or None for independent quantities."""
        if np.array_equal(self.correlation, np.eye(len(self.names))):
            return None
        return square_root(self.correlation, self.names, "The correlation")

    def correlated(self, scores: Array) -> Array:
        """The quantities' own normal scores, from independent ones, a row each."""
        return scores if self._root is None else scores @ self._root.T

    def transform(self, points: Array) -> Array:
        """Map points of the unit cube, a row each, to values of the quantities."""
        points = points.clip(1e-16, 1 - 1e-16)
        if self._root is not None:
            points = ndtr(self.correlated(ndtri(points))).clip(1e-16, 1 - 1e-16)
        values = np.empty_like(points)
        for i, marginal in enumerate(self.marginals):
            values[:, i] = marginal.ppf(points[:, i])
        return values


def joint(uncertainty: Mapping[Any, Any]) -> Joint:
    """Read {name: distribution}, where a tuple of names takes a multivariate normal or `Correlated`."""
    from scipy.linalg import block_diag

    names: list[str] = []
    marginals: list[Any] = []
    blocks = [np.eye(0)]
    for key, source in checks.mapping(uncertainty, "uncertainty=").items():
        if isinstance(key, tuple):
            group = _group(key, source)
            names += key
            marginals += group.distributions
            blocks.append(group.correlation)
        else:
            names.append(key)
            marginals.append(checked(source, f"The uncertainty of {key!r}"))
            blocks.append(np.eye(1))
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{twice[0]!r} appears twice in uncertainty=. Keep one.")
    return Joint(tuple(names), tuple(marginals), block_diag(*blocks))


def _group(names: tuple[str, ...], source: Any) -> Correlated:
    from scipy.stats import norm

    if is_multivariate_normal(source):
        stds = np.sqrt(np.diag(source.cov))
        members = [norm(float(mean), float(sd)) for mean, sd in zip(source.mean, stds, strict=True)]
        source = Correlated(members, source.cov / np.outer(stds, stds) if stds.all() else 0.0)
    if not isinstance(source, Correlated) or len(source.distributions) != len(names):
        raise InputError(
            f"The uncertainty of {names!r} must be scipy.stats.multivariate_normal or sdc.Correlated, "
            f"with {len(names)} members."
        )
    return source
