"""What a linear model promises before any data arrive."""

from kfengine.analysis.report import analyze

__all__ = ["analyze"]
