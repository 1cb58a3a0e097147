"""The steps, each a function from files to its results. `stages` puts them in order."""

from typing import Any

#: A step's files and figures by name, and its warnings as ``notices``.
Results = dict[str, Any]
