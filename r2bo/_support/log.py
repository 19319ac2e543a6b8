"""The logger `r2bo`, which says at level INFO where time is lost."""

import logging

logger = logging.getLogger("r2bo")
