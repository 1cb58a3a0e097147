"""Nipype graphs.

`fit` has the public workflow, and `described` its methods text. `subject` builds the BIDS-App's
graph, with `raw` for the preprocessing. Both graphs get their nodes from `graph`, and the nodes get
their memory and threads from `sizing`. `plugins` runs a graph.
"""

from .fit import init_dualres_wf

__all__ = ["init_dualres_wf"]
