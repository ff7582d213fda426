"""Comparing treatments: contrasts, carryover and adjusted means."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...arguments import check_choice, listing
from ...arrays import Floats, Label
from ...display.fits import plot_intervals
from ...display.noted import NotedFrame, noted
from ...errors import DesignError, NotEstimableError
from ...formula.estimands import estimable, interaction_note, treatment_contrasts
from ...formula.means import adjusted_means, carryover_effects, compared_pairs
from ...layout.labels import plain_label
from .core import FitCore
from .multiplicity import ADJUSTMENTS, adjusted, adjustment_note
from .scales import limits_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Comparisons(FitCore):
    """Methods that compare treatments."""

    def contrasts(
        self,
        *,
        alpha: float = 0.05,
        exponentiate: bool = False,
        control: Label | None = None,
        adjust: str | None = None,
        weights: str = "equal",
    ) -> NotedFrame:
        """Compare every pair of treatments, later level minus earlier, however the formula codes them.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        exponentiate : bool
            Give ratios, for a log or logit link or a response in ``log``, ``log2`` or ``log10``. A plain column is
            taken to hold natural logarithms, with a warning; any other transformation is refused.
        control : label, optional
            Compare each of the others with this treatment only.
        adjust : {"tukey", "dunnett", "holm", "bonferroni"}, optional
            Make p-values and limits hold for the whole table. Tukey's is for all pairs. Dunnett's is for
            comparisons with `control`, which is then by default the reference treatment.
        weights : {"equal", "observed"}
            How to average an effect that interacts with another term: equally over its levels, or over the visits.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``df``, ``statistic``, ``p``, ``lower`` and ``upper``. It shows its footnotes, and
            its ``summary()`` exports them with it.

        Notes
        -----
        Tukey's method refers each row to the studentized range on its own df. Dunnett's uses the multivariate t
        with the estimates' actual correlation, so it suits unbalanced trials; it is integrated without random
        numbers, to about four decimals. Holm's has no limits of its own, so they are Bonferroni's.

        Examples
        --------
        >>> fit = cd.datasets.simulated_haemodialysis().fit("y ~ trt + C(patient)")
        >>> list(fit.contrasts().index), list(fit.contrasts(control="H").index)
        (['H - A'], ['A - H'])
        """
        labels, rows = self._contrast_rows(self._control(control, adjust), weights)
        if exponentiate:
            self._scale().check_exponentiation()
        return self._family("Treatment contrasts", labels, rows, alpha, exponentiate, adjust, self._weighted(weights))

    def carryover_contrasts(
        self,
        *,
        alpha: float = 0.05,
        exponentiate: bool = False,
        control: Label | None = None,
        adjust: str | None = None,
    ) -> NotedFrame:
        """Compare the carryover of every pair of treatments. The options and columns are those of `contrasts`.

        ``B - A`` is the change in the response when the earlier treatment was B and not A, averaged equally over
        the present treatment. With several carryover terms each row starts with its term, and they make one family.

        Examples
        --------
        >>> fit = cd.datasets.simulated_haemodialysis().fit("y ~ trt + carry(trt) + C(patient)")
        >>> list(fit.carryover_contrasts().index)
        ['H - A']
        """
        pairs, effects = compared_pairs(self._model, self._control(control, adjust)), carryover_effects(self._model)
        if adjust == "tukey" and len(effects) > 1:
            raise DesignError('Tukey\'s method is for one set of pairs, and this fit has several. Use adjust="holm".')
        rows = {
            f"{term}: {name}" if len(effects) > 1 else name: own[first] - own[second]
            for term, own in effects.items()
            for name, (first, second) in pairs.items()
        }
        labels = [name for name, row in rows.items() if row.any()]
        if not labels:
            raise NotEstimableError(f"{self.formula!r} forces every carryover contrast to be zero. Add carry(trt).")
        notes = self._notes()
        if forced := [name for name in rows if name not in labels]:
            notes.insert(0, f"Not shown, since the formula makes them zero: {listing(forced)}.")
        named = [f"The carryover contrast {name}" for name in labels]
        kept = estimable(self._model, np.array([rows[name] for name in labels]), named)
        if exponentiate:
            self._scale().check_exponentiation()
        return self._family("Carryover contrasts", labels, kept, alpha, exponentiate, adjust, notes)

    def means(self, *, alpha: float = 0.05, back_transform: bool = False, weights: str = "equal") -> NotedFrame:
        """Each treatment's adjusted (least-squares) mean. Their differences are the `contrasts`.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        back_transform : bool
            Undo the link, or the logarithm of the response, which gives a geometric mean.
        weights : {"equal", "observed"}
            "equal" counts each level of a factor alike and sets covariates to their mean, as emmeans does.
            "observed" averages over the visits used.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``df``, ``lower`` and ``upper``, by treatment.

        Notes
        -----
        With patients nested in sequences, sequences count alike, and patients alike within each. Every treatment
        carries over equally often, and there is no carryover as often as there is no earlier visit. A numeric 0/1
        column is a covariate unless it is in ``C()``.

        Examples
        --------
        >>> fit = cd.datasets.simulated_haemodialysis().fit("y ~ trt + C(daytype) + (1|patient)")
        >>> means = fit.means()["estimate"]
        >>> bool(np.isclose(means["H"] - means["A"], fit.params["trt[T.H]"]))
        True
        """
        self._check_levels()
        model, scale = self._model, self._scale()
        table = self._table(list(model.trial.treatments), adjusted_means(model, weights), alpha=alpha)
        table = table.drop(columns=["statistic", "p"]).rename_axis("trt")
        what = f"Estimates are {scale.levels}."
        if back_transform:
            table, what = scale.back_transformed(table, self._link())
        how = "over the visits used"
        if weights == "equal":
            how = "equally over the levels of other factors, as far as their nesting allows, at the covariates' means"
        notes = [what, f"They are averaged {how}."]
        if any(term.is_patient for term in model.formula.terms):
            notes.append("Patients are fixed effects, so the limits apply to these patients and not to a population.")
        return noted(table, limits_title("Adjusted means", alpha), [*notes, *self._weighted(weights)])

    def plot_forest(
        self, *, alpha: float = 0.05, control: Label | None = None, adjust: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot `contrasts` with their limits, as ratios on a log axis where the model gives ratios.

        Examples
        --------
        >>> cd.datasets.simulated_haemodialysis().fit("y ~ trt + C(patient)").plot_forest().get_xlabel()
        'Differences in y, with 95% limits'
        """
        scale = self._scale()
        table = self.contrasts(alpha=alpha, exponentiate=bool(scale.ratio), control=control, adjust=adjust)
        what = limits_title(scale.ratio or scale.differences, alpha, simultaneous=adjust is not None)
        return plot_intervals(table, what, ratios=bool(scale.ratio), ax=ax)

    def _control(self, control: Label | None, adjust: str | None = None) -> int | None:
        """The control's position among the treatments."""
        if adjust is not None:
            check_choice("adjust", adjust, ADJUSTMENTS)
        if control is None:
            return 0 if adjust == "dunnett" else None
        if adjust == "tukey":
            raise DesignError('Tukey\'s method is for all pairs. With a control use adjust="dunnett".')
        treatments = self._model.trial.treatments
        names = [str(label) for label in treatments]
        if str(plain_label(control)) not in names:
            raise DesignError(f"control must be one of the treatments, {listing(treatments)}, not {control!r}.")
        return names.index(str(plain_label(control)))

    def _contrast_rows(self, control: int | None, weights: str = "equal") -> tuple[list[str], Floats]:
        labels, rows = treatment_contrasts(self._model, weights)
        if control is None:
            return labels, rows
        # The first pairs are each treatment against the reference.
        effects = np.vstack([np.zeros(rows.shape[1]), rows[: len(self._model.trial.treatments) - 1]])
        pairs = compared_pairs(self._model, control)
        return list(pairs), np.array([effects[first] - effects[second] for first, second in pairs.values()])

    def _weighted(self, weights: str) -> list[str]:
        """The footnotes, saying how interactions were averaged."""
        reworded = dict(zip(interaction_note(self._model), interaction_note(self._model, weights), strict=True))
        return [reworded.get(note, note) for note in self._notes()]

    def _family(
        self,
        title: str,
        labels: list[str],
        rows: Floats,
        alpha: float,
        exponentiate: bool,
        adjust: str | None,
        notes: list[str],
    ) -> NotedFrame:
        table, scale = self._table(labels, rows, alpha=alpha), self._scale()
        if adjust:
            table = adjusted(table, adjust, self._covariance.of(rows), len(self._model.trial.treatments), alpha)
            notes = [adjustment_note(adjust, len(table)), *notes]
        elif len(table) > 1:
            notes = ["There is no adjustment for multiple comparisons.", *notes]
        table = scale.exponentiated(table) if exponentiate else table
        return noted(
            table, limits_title(title, alpha, simultaneous=adjust is not None), [scale.note(exponentiate), *notes]
        )
