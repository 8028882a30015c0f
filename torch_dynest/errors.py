"""Why a Hessian could not be measured, and warnings that come once."""

from __future__ import annotations

import logging
import warnings


class CurvatureError(RuntimeError):
    """The curvature cannot be measured as asked. The message names the cause and the remedy."""


class PeerFailure(CurvatureError):
    """Another rank failed, or the ranks disagree on what comes next."""


class BadLoss(ValueError):
    """The loss is of the wrong form, whatever the weights."""


class NotFinite(ValueError):
    """Products or samples hold NaN or infinite values."""


class Warnings:
    """Warns once for each cause."""

    def __init__(self) -> None:
        self._causes: set[str] = set()

    def __call__(self, cause: str, message: str) -> None:
        if cause not in self._causes:
            self._causes.add(cause)
            try:
                warnings.warn(f"torch_dynest: {message}", stacklevel=2)
            except UserWarning:  # `-W error` must not turn a warning of ours into a dead run
                logging.getLogger("torch_dynest").warning(message)
