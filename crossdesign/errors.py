"""The package's errors and warnings. Each message gives the cause, the culprit and the remedy."""


class CrossdesignError(ValueError):
    """The root of every error that crossdesign raises on purpose."""


class DataError(CrossdesignError):
    """A table, file or column cannot be used as it stands."""


class FormulaError(CrossdesignError):
    """A formula cannot be read, or does not suit the trial or the method."""


class DesignError(CrossdesignError):
    """A design, scheme or option is impossible or contradictory."""


class NotEstimableError(CrossdesignError):
    """The visits do not determine the quantity that was asked for."""


class CrossdesignWarning(UserWarning):
    """The root of every warning that crossdesign gives."""
