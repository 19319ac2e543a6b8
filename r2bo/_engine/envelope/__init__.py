"""The H x J table of best levels, and the improvement over it."""

from r2bo._engine.envelope.envelope import Envelope
from r2bo._engine.envelope.risk import Risk, RiskDraw, risk_envelope
from r2bo._engine.envelope.sums import Sums

__all__ = ["Envelope", "Risk", "RiskDraw", "Sums", "risk_envelope"]
