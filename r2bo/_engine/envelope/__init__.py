"""The H x J table of best levels, and the improvement over it: fused on the CPU, or in torch."""

from r2bo._engine.envelope.envelope import Envelope
from r2bo._engine.envelope.risk import Risk, risk_envelope
from r2bo._engine.envelope.sums import Sums

__all__ = ["Envelope", "Risk", "Sums", "risk_envelope"]
