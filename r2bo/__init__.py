"""Fast multi-objective acquisition functions for BoTorch, built on the R2 utilities.

After Tu, Kantas, Lee and Shafei, "Multi-objective optimisation via the R2 utilities". Notation: D
inputs, M objectives, n observations, q points in a batch, J scalarization parameters, H posterior
samples. Everything is maximized.
"""

from r2bo import scalarizations, weights
from r2bo._acquisition import *
from r2bo._utilities import *
