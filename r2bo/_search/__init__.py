"""One search, on arrays, behind `optimize_acqf`, the predicted front and every loop."""
