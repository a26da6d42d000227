"""Estimators for scikit-learn's pipelines, searches and cross-validation. They need `spvmp[sklearn]`."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from spvmp.api import functions
from spvmp.arrays import Array
from spvmp.compiler.priors import Priors
from spvmp.errors import SpvmpError, SpvmpWarning
from spvmp.families import Family, resolve
from spvmp.families.base import WithoutDistribution
from spvmp.linalg.kernels.threads import spans

__all__ = ["SpvmpClassifier", "SpvmpRegressor"]

# Without a formula, a numeric column gets a smooth if it has this many distinct values.
_SMOOTH_FROM = 10
# A row with missing values is completed from this many fitted rows, and so many are in hand at once.
_DONORS, _MOST_COMPLETED = 200, 200_000


class _Estimator(BaseEstimator):
    formula: str | Sequence[str] | None
    family: str | Family
    priors: Priors | str | None
    method: str
    functions: functions.Functions | None

    def _fit(self, X: Any, y: Array, sample_weight: Any, family: str | Family) -> Self:
        classifies = is_classifier(self)
        if bool(resolve(family).binary or resolve(family).categories) != classifies:
            other = "SpvmpRegressor" if classifies else "SpvmpClassifier"
            raise SpvmpError(f"family={family!r} belongs with {other}.")
        frame = self._frame(X, reset=True)
        if len(y) != len(frame):
            raise SpvmpError(f"X has {len(frame):,} rows but y has {len(y):,}.")
        weights = _frequencies(sample_weight, len(y))
        # Rows of zero weight must not sway the choice of terms.
        counts = np.ones(len(y), bool) if weights is None else weights != 0
        if not counts.any():
            raise SpvmpError("X has no rows, or every sample weight is zero.")
        if classifies and np.ptp(y[counts]) == 0:
            raise SpvmpError("Only one class has any sample weight. Give some to another class too.")
        response = "y"
        while response in frame:
            response += "_"
        self.fit_ = functions.fit(
            self._formulas(frame[counts], response),
            frame.assign(**{response: y}),
            family,
            weights=weights,
            priors=self.priors,
            method=self.method,
            progress=False,
            functions=self.functions or {},
        )
        if dropped := counts.sum() - self.fit_.n_obs:
            warnings.warn(
                f"{dropped:,} of {len(y):,} rows have missing values (NaN), and were left out of the fit. "
                "Impute them to use them.",
                SpvmpWarning,
                stacklevel=3,
            )
        return self

    def _formulas(self, frame: pd.DataFrame, response: str) -> list[str]:
        """The formulas, with the first one's left side pointing at `y`."""
        if self.formula is None:
            terms = (
                f"s(`{name}`)" if _suits_a_smooth(column) else f"`{name}`"
                for name, column in frame.items()
                if column.nunique() > 1
            )
            return [f"{response} ~ {' + '.join(terms) or 1}"]
        first, *others = (
            self.formula if isinstance(self.formula, list | tuple) and self.formula else [self.formula]
        )
        parts = re.fullmatch(r"\s*(?:(?:[\w.]*|`[^`]*`)\s*~)?((?:`[^`]*`|[^~`])*)", str(first))
        if not isinstance(first, str) or parts is None:
            raise SpvmpError(
                f'formula must be a right side such as "s(x) + z", with at most a plain name before a ~, not '
                f"{first!r}. The response is y; to transform it, use sklearn's TransformedTargetRegressor."
            )
        return [f"{response} ~ {parts[1].strip()}", *others]

    def _frame(self, X: Any, *, reset: bool) -> pd.DataFrame:
        """X with named columns. Those of an array are x0, x1, ..."""
        if not hasattr(X, "columns"):
            X = check_array(
                X, dtype="numeric", ensure_all_finite="allow-nan", ensure_min_samples=2 if reset else 1
            )
        elif not isinstance(X, pd.DataFrame):
            X = pd.DataFrame(X.to_pandas())
        validate_data(self, X, reset=reset, skip_check_array=True)
        names = getattr(self, "feature_names_in_", [f"x{place}" for place in range(self.n_features_in_)])
        return pd.DataFrame(X).set_axis(_quotable(list(names)), axis=1)

    def _predict(self, X: Any) -> Array:
        """(rows, outputs, 2): means and sds. A response of categories has an output for each."""
        check_is_fitted(self)
        frame = self._frame(X, reset=False)
        found = self._summaries(frame)
        incomplete = np.flatnonzero(np.isnan(found[:, 0, 0]))
        if len(incomplete):
            warnings.warn(
                f"{len(incomplete):,} of {len(frame):,} rows have missing values (NaN). Their predictions "
                "are averaged over the values in the fitted rows. Impute them to do better.",
                SpvmpWarning,
                stacklevel=3,
            )
            for some in spans(len(incomplete), _MOST_COMPLETED // _DONORS):
                found[incomplete[some]] = self._averaged(frame.iloc[incomplete[some]])
        return found

    def _summaries(self, rows: pd.DataFrame) -> Array:
        return self.fit_.predict(rows)[["mean", "sd"]].to_numpy(copy=True).reshape(len(rows), -1, 2)

    def _averaged(self, rows: pd.DataFrame) -> Array:
        """The means and standard deviations over the ways to complete each from a fitted row."""
        fitted = self.fit_.data
        assert fitted is not None
        donors = fitted.sample(min(len(fitted), _DONORS), random_state=0)
        own = rows.iloc[np.repeat(np.arange(len(rows)), len(donors))].reset_index(drop=True)
        lent = donors.iloc[np.tile(np.arange(len(donors)), len(rows))].reset_index(drop=True)
        for name in own.columns[own.isna().any()].intersection(lent.columns):
            own[name] = own[name].astype(object).where(own[name].notna(), lent[name].astype(object))
        means, sds = self._summaries(own.infer_objects()).reshape(len(rows), len(donors), -1, 2).T
        return np.array([means.mean(axis=1), np.sqrt((sds**2).mean(axis=1) + means.var(axis=1))]).T

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _frequencies(sample_weight: Any, n_rows: int) -> Array | None:
    """How many times each row counts. Weights that average less than 1 can only be meant as relative."""
    if sample_weight is None:
        return None
    try:
        weights = np.asarray(sample_weight, float)
    except (TypeError, ValueError):
        raise SpvmpError("sample_weight must be a number, or one number for each row.") from None
    if weights.shape not in ((), (n_rows,)):
        raise SpvmpError(f"X has {n_rows:,} rows but sample_weight has shape {weights.shape}.")
    weights = np.broadcast_to(weights, n_rows)
    positive = weights[weights > 0]
    if not len(positive) or positive.mean() >= 1:
        return weights
    # Rounded, so that equal weights come to exactly 1.
    scaled = weights / positive.mean()
    return np.where(np.abs(scaled - 1) < 1e-9, 1.0, scaled)


def _quotable(names: list[str]) -> list[str]:
    """A formula cannot quote a name that is empty or holds a backtick, so those are changed."""
    for place, name in enumerate(names):
        if not name or "`" in name:
            name = name.replace("`", "'") or "_"
            while name in names:
                name += "_"
            names[place] = name
    return names


def _suits_a_smooth(column: pd.Series) -> bool:
    return column.dtype.kind in "iufMm" and column.nunique() >= _SMOOTH_FROM


class SpvmpRegressor(RegressorMixin, _Estimator):
    """Predicts the posterior mean of a numeric response.

    Rows with missing values are left out of the fit, and their predictions are averaged over the values in up
    to 200 fitted rows. Both come with a warning.

    Parameters
    ----------
    formula : str or list of str, optional
        A right side in X's column names, or in x0, x1, ... for an array. None gives a smooth of each numeric
        column with ten or more values, and a fixed effect of each other.
    family, priors, method, functions
        As in `spvmp.fit`.

    Attributes
    ----------
    fit_ : Fit
        The fitted model.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> cars = spvmp.datasets.load("cars93")
    >>> scores = cross_val_score(SpvmpRegressor("s(Weight)"), cars[["Weight"]], cars["MPG.city"], cv=3)
    >>> bool(scores.mean() > 0.6)
    True
    """

    def __init__(
        self,
        formula: str | Sequence[str] | None = None,
        family: str | Family = "gaussian",
        *,
        priors: Priors | str | None = None,
        method: str = "integrated",
        functions: functions.Functions | None = None,
    ) -> None:
        self.formula = formula
        self.family = family
        self.priors = priors
        self.method = method
        self.functions = functions

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : frame or array
            The predictors.
        y : array
            The response.
        sample_weight : float or array, optional
            How many times each row counts. Weights that average less than 1 are scaled up to average 1.

        Returns
        -------
        SpvmpRegressor
            This estimator.

        Examples
        --------
        >>> SpvmpRegressor("x0").fit([[1], [2], [3], [4], [5]], [1.1, 1.9, 3.2, 3.8, 5]).fit_.n_obs
        5
        """
        return self._fit(X, column_or_1d(y, dtype=float, warn=True), sample_weight, self.family)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict each row's expected response.

        Parameters
        ----------
        X : frame or array
            The predictors.
        return_std : bool
            Whether to return its posterior standard deviation too.

        Returns
        -------
        numpy.ndarray or pair of numpy.ndarray
            The posterior means, and the standard deviations if asked.

        Examples
        --------
        >>> regressor = SpvmpRegressor("x0").fit([[1], [2], [3], [4], [5]], [1.1, 1.9, 3.2, 3.8, 5])
        >>> regressor.predict([[3]]).round().tolist()
        [3.0]
        """
        mean, sd = self._predict(X)[:, 0].T
        return (mean, sd) if return_std else mean


class SpvmpClassifier(ClassifierMixin, _Estimator):
    """Predicts a class.

    With more than two classes the "logistic" family becomes "categorical". The "ordinal" family takes the
    classes in sorted order.

    Parameters
    ----------
    formula, family, priors, method, functions
        As in `SpvmpRegressor`.

    Attributes
    ----------
    fit_ : Fit
        The fitted model.
    classes_ : numpy.ndarray
        The classes, sorted.

    Examples
    --------
    >>> cars = spvmp.datasets.load("cars93")
    >>> classifier = SpvmpClassifier("Weight").fit(cars[["Weight"]], cars["MPG.city"] > 20)
    >>> classifier.predict(pd.DataFrame({"Weight": [2000, 4000]})).tolist()
    [True, False]
    """

    def __init__(
        self,
        formula: str | Sequence[str] | None = None,
        family: str | Family = "logistic",
        *,
        priors: Priors | str | None = None,
        method: str = "integrated",
        functions: functions.Functions | None = None,
    ) -> None:
        self.formula = formula
        self.family = family
        self.priors = priors
        self.method = method
        self.functions = functions

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : frame or array
            The predictors.
        y : array
            Each row's class.
        sample_weight : float or array, optional
            How many times each row counts. Weights that average less than 1 are scaled up to average 1.

        Returns
        -------
        SpvmpClassifier
            This estimator.

        Examples
        --------
        >>> SpvmpClassifier("x0").fit(np.arange(8)[:, None], list("aababbab")).classes_.tolist()
        ['a', 'b']
        """
        y = column_or_1d(y, warn=True)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise SpvmpError(f"A classifier needs two classes or more, but y has {len(classes)} class(es).")
        family = (
            "categorical" if len(classes) > 2 and resolve(self.family).name == "logistic" else self.family
        )
        if len(classes) > 2 and resolve(family).binary:
            raise SpvmpError(
                f"Only binary classification is supported by family={family!r}, but y has {len(classes)} "
                'classes. Use family="categorical" or "ordinal".'
            )
        if resolve(family).categories == "ordered" and classes.dtype.kind in "OUS" and len(classes) > 2:
            raise SpvmpError("The order of classes that are text is not known. Number them in their order.")
        self._fit(X, codes, sample_weight, family)
        self.classes_ = classes
        return self

    def predict_proba(self, X: Any) -> Array:
        """Predict the posterior probability of each class.

        Parameters
        ----------
        X : frame or array
            The predictors.

        Returns
        -------
        numpy.ndarray
            A column for each of `classes_`.

        Examples
        --------
        >>> SpvmpClassifier("x0").fit(np.arange(8)[:, None], list("aababbab")).predict_proba([[7]]).shape
        (1, 2)
        """
        means = self._predict(X)[..., 0]
        if isinstance(family := resolve(self.family), WithoutDistribution):
            raise family.refusal()
        if means.shape[1] == 1:
            return np.hstack([1 - means, means])
        # A class whose rows all had no weight, or missing values, was never fitted.
        found = np.zeros((len(means), len(self.classes_)))
        found[:, self.fit_._model.design.outcomes] = means
        return found

    def predict(self, X: Any) -> Array:
        """Predict the most probable class.

        Parameters
        ----------
        X : frame or array
            The predictors.

        Returns
        -------
        numpy.ndarray
            One of `classes_` for each row.

        Examples
        --------
        >>> SpvmpClassifier("x0").fit(np.arange(8)[:, None], list("aababbab")).predict([[7]]).tolist()
        ['b']
        """
        if not resolve(self.family).has_distribution:  # its mean is a score
            sides = self._predict(X)[:, 0, 0] > 0
            return self.classes_[1 * sides]
        most = self.predict_proba(X).argmax(axis=1)
        return self.classes_[most]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = resolve(self.family).name in ("logistic", "categorical", "ordinal")
        return tags
