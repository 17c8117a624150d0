"""Maximum-likelihood noise levels."""

from kfengine.fitting.report import Fit, fit_history

__all__ = ["Fit", "fit_history"]
