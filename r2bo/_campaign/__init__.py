"""Campaigns: named inputs and results, sheets, workers and a saved file, over the loop's engine."""

from r2bo._campaign.campaign import Campaign, log_of, predictor_of

__all__ = ["Campaign", "log_of", "predictor_of"]
