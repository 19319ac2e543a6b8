"""Campaigns: named inputs and results, sheets, workers and a saved file, over the loop's engine."""

from r2bo._lab.campaign.campaign import Campaign, log_of, predictor_of
from r2bo._lab.campaign.effects import effect

__all__ = ["Campaign", "effect", "log_of", "predictor_of"]
