"""Labelled coefficients with their covariance, and the inference that follows from them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import special

from panelformula.errors import EstimationError, PanelError, warn
from panelformula.estimators.estimate import Note
from panelformula.formula.term_names import TermNames, placeholder
from panelformula.inference.delta_method import linearise
from panelformula.inference.uncertainty import Covariance
from panelformula.numerics.arguments import check_number
from panelformula.numerics.arrays import Floats, inverse_root
from panelformula.numerics.keywords import explain_methods
from panelformula.report.summary import Summary, format_pvalue
from panelformula.storage.stored import Stored


def announce(notes: Iterable[Note]) -> None:
    """Raise the notes that are warnings."""
    for note in dict.fromkeys(notes):
        if note.category is not None:
            warn(note.text, note.category)


class Coefficients(ABC):
    """The statsmodels interface to a vector of estimates. Every access returns a fresh copy."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        explain_methods(cls)

    @abstractmethod
    def _coefficients(self) -> tuple[tuple[str, ...], Floats, Covariance]:
        """Return the names, the estimates and their covariance."""

    @abstractmethod
    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a table that prints, renders in Jupyter and exports to LaTeX."""

    def _term_names(self) -> TermNames:
        return TermNames(self._coefficients()[0])

    def _labelled(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, index=list(self._coefficients()[0]), name=name, copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._labelled(self._coefficients()[1], "params")

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._labelled(self._coefficients()[2].errors, "bse")

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return (self.params / self.bse).rename("tvalues")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: from the wild bootstrap, the t if ``use_t``, or the normal."""
        _, params, covariance = self._coefficients()
        return self._labelled(covariance.pvalues(params), "pvalues")

    @property
    def use_t(self) -> bool:
        """Whether inference uses the t distribution."""
        return self._coefficients()[2].df is not None

    @property
    def cov_type(self) -> str:
        """The name of the covariance estimator."""
        return self._coefficients()[2].options.cov_type

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the estimates."""
        names, _, covariance = self._coefficients()
        return pd.DataFrame(covariance.matrix, index=list(names), columns=list(names), copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower (column 0) and upper (column 1) limits at level 1 − ``alpha``."""
        below, above = self._coefficients()[2].margins(check_number("alpha", alpha, 0, 1)).T
        return pd.DataFrame({0: self.params - below, 1: self.params + above})

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each term: estimate, error, statistic, p-value and limits."""
        limits = self.conf_int(alpha)
        table = {
            "estimate": self.params,
            "std_error": self.bse,
            "statistic": self.tvalues,
            "pvalue": self.pvalues,
            "conf_low": limits[0],
            "conf_high": limits[1],
        }
        return pd.DataFrame(table).rename_axis("term").reset_index()

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions one at a time.

        Parameters
        ----------
        r_matrix : str, array or (array, array)
            Constraints in patsy's language, such as ``"x1 + x2 = 1, x3 = 0"``; or R, or
            (R, q), for Rβ = q. Spaces within a name do not matter.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from panelformula.report.contrasts import ContrastResults

        effect, target, covariance = self._restrict(r_matrix)
        errors = covariance.errors
        statistic = (effect - target) / errors
        if covariance.df is None:
            test = ContrastResults(
                effect=effect, statistic=statistic, sd=errors, distribution="norm"
            )
        else:
            df = covariance.df if covariance.effective_df is None else covariance.effective_df
            test = ContrastResults(effect=effect, t=statistic, sd=errors, df_denom=df)
        if covariance.wild is not None or covariance.worst_bias is not None:
            test.pvalue = np.squeeze(covariance.pvalues(effect - target))
            test.conf_int = lambda alpha=0.05: effect[:, None] + covariance.margins(alpha) * [-1, 1]
        return test

    def wald_test(self, r_matrix: Any, use_f: bool | None = None) -> Any:
        """Test linear restrictions jointly: W = (Rβ̂ − q)'(RVR')⁻¹(Rβ̂ − q).

        Parameters
        ----------
        r_matrix : str, array or (array, array)
            As for `t_test`.
        use_f : bool, optional
            Report W over its degrees of freedom, as an F statistic. Defaults to ``use_t``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from panelformula.report.contrasts import ContrastResults

        effect, target, covariance = self._restrict(r_matrix)
        if covariance.worst_bias is not None:
            raise PanelError("A Wald test cannot allow for the bound on the bias; use t_test().")
        statistic, count = wald_statistic(effect - target, covariance.matrix), len(effect)
        df = covariance.joint_df
        if use_f or (use_f is None and df):
            test = ContrastResults(F=statistic / count, df_denom=df or 10**9, df_num=count)
        else:
            test = ContrastResults(
                chi2=statistic,
                df_denom=count,
                statistic=statistic,
                distribution="chi2",
                distargs=(count,),
            )
        if covariance.wild is not None:
            test.pvalue = covariance.wild.joint_pvalue(effect - target)
        return test

    def f_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions jointly by the F statistic; see `wald_test`."""
        return self.wald_test(r_matrix, use_f=True)

    def delta_method(self, expression: str | Sequence[str] | Mapping[str, str]) -> DerivedResults:
        """Estimate a function g of the coefficients, whose variance is ∇g'V∇g (Oehlert 1992).

        Parameters
        ----------
        expression : str, list or dict
            Arithmetic on the coefficients' names, with ``log``, ``exp``, ``sqrt`` and ``abs``.
            A list gives several functions with their joint covariance; a dict also names them.

        Returns
        -------
        DerivedResults
            With ``params``, ``bse``, ``conf_int()``, ``t_test()`` and ``summary()``.

        Examples
        --------
        >>> import panelformula as pfm
        >>> model = pfm.panel("inv ~ value + capital | firm", pfm.datasets.load("grunfeld"))
        >>> model.fit().delta_method({"ratio": "capital / value"}).params.round(2).to_dict()
        {'ratio': 2.82}
        """
        named, (_, params, covariance) = name_expressions(expression), self._coefficients()
        terms = self._term_names()
        read = [linearise(text, terms, params, covariance) for text in named.values()]
        values, gradients = map(np.array, zip(*(part for part, _ in read), strict=True))
        notes = tuple(note for _, own in read for note in own)
        announce(notes)
        covariance = covariance.combined(gradients)
        return DerivedResults("Delta method", tuple(named), values, covariance, notes)

    def _restrict(self, r_matrix: Any) -> tuple[Floats, Floats, Covariance]:
        (_, params, covariance), terms = self._coefficients(), self._term_names()
        try:
            design = patsy.DesignInfo([placeholder(place) for place in range(len(params))])
            constraint = design.linear_constraint(_numbered(r_matrix, terms))
        except (patsy.PatsyError, ValueError) as error:
            reason = terms.restored(str(getattr(error, "message", error)))
            raise PanelError(
                f"Cannot read the restriction: {reason}. The coefficients are "
                f"{', '.join(terms.shown.values()) or 'none'}."
            ) from None
        rows = constraint.coefs
        return rows @ params, constraint.constants[:, 0], covariance.combined(rows)

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        letter, limits = "t" if self.use_t else "z", self.conf_int(alpha)
        table = pd.DataFrame(
            {
                "coef": self.params,
                "std err": self.bse,
                letter: self.tvalues.map("{:.2f}".format).replace("nan", "n/a"),
                f"P>|{letter}|": self.pvalues.map(format_pvalue),
                f"[{alpha / 2:g}": limits[0],
                f"{1 - alpha / 2:g}]": limits[1],
            }
        )
        covariance = self._coefficients()[2]
        if covariance.effective_df is not None and covariance.wild is None:
            table.insert(3, "df", [f"{df:.1f}" for df in covariance.effective_df])
        return table

    def _shown(self, table: pd.DataFrame) -> pd.DataFrame:
        """Label a table's rows as output names the terms."""
        return table.rename(index=self._term_names().shown)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@dataclass(frozen=True, eq=False, repr=False)
class DerivedResults(Stored, Coefficients):
    """Functions of a fit's coefficients, with the inference of the delta method."""

    _title: str
    _names: tuple[str, ...]
    _values: Floats
    _covariance: Covariance
    _notes: tuple[Note, ...] = ()

    def _coefficients(self) -> tuple[tuple[str, ...], Floats, Covariance]:
        return self._names, self._values, self._covariance

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a table that prints, renders in Jupyter and exports to LaTeX."""
        facts = {"Covariance": self._covariance.label}
        return Summary(self._title, facts, [self._coefficient_table(alpha)], self._notes)


def name_expressions(given: Any) -> dict[str, str]:
    """Return the argument of ``delta_method`` as expressions by name."""
    listed = given if isinstance(given, list | tuple) else [given]
    pairs = list(given.items() if isinstance(given, Mapping) else zip(listed, listed, strict=True))
    if not pairs or not all(isinstance(text, str) for _, text in pairs):
        raise PanelError(
            'delta_method() takes text such as "x / (1 - lag(y))", or a list or dict of such.'
        )
    return {str(name): text for name, text in pairs}


def _numbered(restriction: Any, terms: TermNames) -> Any:
    """Put placeholders for the names in a restriction, in any of the forms that patsy takes."""
    if isinstance(restriction, str):
        return terms.numbered(restriction)
    if isinstance(restriction, Mapping):
        keys = (key.strip() if isinstance(key, str) else key for key in restriction)
        return dict(zip((_numbered(key, terms) for key in keys), restriction.values(), strict=True))
    if isinstance(restriction, patsy.LinearConstraint):
        return restriction.coefs, restriction.constants
    if isinstance(restriction, list) and all(isinstance(part, str) for part in restriction):
        return [terms.numbered(part) for part in restriction]
    return restriction


def wald_statistic(gap: Floats, variance: Floats) -> float:
    """Return gap'V⁻¹gap, refusing a singular V."""
    if np.isnan(variance).any():
        raise EstimationError(
            "A coefficient in the restrictions has no standard error; the summary says why."
        )
    root, rank = inverse_root(variance)
    if rank < len(gap):
        raise EstimationError(
            f"The {len(gap)} restrictions have a covariance of rank {rank}. Remove those that "
            "repeat others, or test fewer than there are clusters."
        )
    return float(np.sum((gap @ root) ** 2))


def hotelling_test(gap: Floats, covariance: Covariance) -> tuple[float, str, float]:
    """Return the statistic, its distribution and the p-value of a test that ``gap`` is zero.

    With q restrictions and ν degrees of freedom, W(ν − q + 1)/(νq) is F(q, ν − q + 1).
    """
    statistic, count = wald_statistic(gap, covariance.matrix), len(gap)
    if covariance.wild is not None:
        return statistic, "wild bootstrap", covariance.wild.joint_pvalue(gap)
    if covariance.df is None or covariance.df < count:
        return statistic, f"chi2({count})", float(special.chdtrc(count, statistic))
    df = min(max(covariance.each_df.mean(), count + 1), covariance.df)
    rest = df - count + 1
    statistic *= rest / (df * count)
    return (
        statistic,
        f"F({count}, {round(rest, 1):.12g})",
        float(special.fdtrc(count, rest, statistic)),
    )
