"""Analyses of outcomes that are binary, counted, skewed or often zero."""

from __future__ import annotations

from ..correlation import Correlation
from ..models.gee.options import gee_model, gee_options
from ..models.gee.result import GEEResult, fit_gee, warn_of
from ..models.gee.solver import DEFAULT_COV_TYPE
from ..models.two_part import TwoPartResult, fit_two_part
from .core import DesignCore


class GeneralizedFits(DesignCore):
    """Methods for outcomes that are not normal."""

    def fit_gee(
        self,
        formula: str,
        family: str,
        *,
        corr: str | Correlation | None = "exchangeable",
        cov_type: str = DEFAULT_COV_TYPE,
        engine: str = "formulaic",
    ) -> GEEResult:
        """Fit a model for the mean by generalized estimating equations, with each patient as a cluster.

        Parameters
        ----------
        formula : str
            Such as ``"I(y > 0) ~ trt + C(daytype)"``. It has no term for patients, fixed or random.
        family : {"binomial", "gamma", "poisson", "gaussian"}
            The variance function. The link is logit for the first, identity for the last, and otherwise log.
        corr : {"exchangeable", "independence", "ar1", "ar1-day"}, AR1 or Exchangeable
            The working correlation. A name is estimated, and an object is taken as given. "ar1" decays with the
            distance in scheduled visits, missed ones included, and "ar1-day" with elapsed days.
        cov_type : {"cr2", "mancl-derouen", "robust"}
            The sandwich. "cr2" is clubSandwich's, with Satterthwaite df. "mancl-derouen" uses t on one fewer df than
            there are patients. "robust" is the plain sandwich with z, as in geepack and the paper; with few patients
            it rejects a true null far too often.
        engine : {"formulaic", "patsy"}
            The library that codes the terms. The results are the same.

        Returns
        -------
        GEEResult
            ``contrasts(exponentiate=True)`` gives odds ratios, or ratios of means.

        Raises
        ------
        NotEstimableError
            If a treatment contrast is infinite (separation) or rests on one patient, if the equations do not
            converge, or if there are fewer than three patients.

        Warns
        -----
        CrossdesignWarning
            If only nuisance terms are separated, and their visits are left out; if they rest on one patient, and get
            no standard error; if the correlation is held at its limit; or if there are only three or four patients.

        Notes
        -----
        The estimates solve Σ D_i' V_i⁻¹ (y_i - μ_i) = 0 over patients i, where D_i is the derivative of the mean and
        V_i the working covariance. With M = (Σ D_i' V_i⁻¹ D_i)⁻¹ and residuals e_i, their covariance is Σ u_i u_i',
        where u_i = M D_i' V_i⁻¹ A_i e_i. For "robust" A_i is the identity, and for "mancl-derouen" it is
        (I - D_i M D_i' V_i⁻¹)⁻¹. For "cr2" it is the symmetric matrix with A_i (V_i - D_i M D_i') A_i = V_i.
        The working correlation is estimated as in geepack. CR2 takes time as the cube of a patient's visits, and the
        other two in proportion to them.

        Examples
        --------
        >>> fit = cd.datasets.simulated_haemodialysis().fit_gee("I(y > 0) ~ trt + C(daytype)", family="binomial")
        >>> odds_ratio = fit.contrasts(exponentiate=True).loc["H - A"]
        >>> bool(odds_ratio["lower"] < odds_ratio["estimate"] < odds_ratio["upper"]), round(odds_ratio["df"])
        (True, 8)
        """
        options = gee_options(family, corr, cov_type)
        result = fit_gee(gee_model(self._trial, formula, engine), options)
        warn_of(result.cautions)
        return result

    def fit_two_part(
        self,
        formula: str,
        *,
        corr: str | Correlation | None = "exchangeable",
        cov_type: str = DEFAULT_COV_TYPE,
        engine: str = "formulaic",
    ) -> TwoPartResult:
        """Model whether a response is above zero, how large it then is, and the overall mean that results.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ trt + C(daytype)"``, with a response that is zero or more. Both parts take its terms.
        corr, cov_type, engine
            As for `fit_gee`. Each part estimates its own correlation.

        Returns
        -------
        TwoPartResult
            With the GEEs ``occurrence`` and ``size``, ``contrasts()`` and ``means()`` for the overall mean, and
            ``joint_test()``.

        Notes
        -----
        logit P(y > 0) = x'a and log E(y | y > 0) = x'b, so E(y) = expit(x'a) exp(x'b). The size part compares only
        the visits above zero, which treatment may itself select; the overall mean compares all the randomized visits.

        Examples
        --------
        >>> fit = cd.datasets.simulated_haemodialysis().fit_two_part("y ~ trt + C(daytype)")
        >>> list(fit.contrasts(exponentiate=True).index), bool(fit.joint_test().pvalue < 1)
        (['H - A'], True)
        """
        options = gee_options("gamma", corr, cov_type)
        result = fit_two_part(gee_model(self._trial, formula, engine), options)
        warn_of(result.cautions)
        return result
