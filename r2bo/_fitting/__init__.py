"""The loop's model: the screen for outliers, and each output's kernel and warp."""

from r2bo._fitting.classifier import Classifier, fit_failures
from r2bo._fitting.gp import FittedGP
from r2bo._fitting.screening import Screened, screen, tamed, usable
from r2bo._fitting.standalone import fit_model
from r2bo._fitting.surrogate import Features, Starts, fit_outputs

__all__ = [
    "Classifier",
    "Features",
    "FittedGP",
    "Screened",
    "Starts",
    "fit_failures",
    "fit_model",
    "fit_outputs",
    "screen",
    "tamed",
    "usable",
]
