"""The steps, each a function from files to its results.

`run` takes each run to its z maps. `anatomy` labels the anatomy, and locates a fit in it. `fit`
takes the z maps to a posterior, and `findings` takes that to marks, tables and a report. `dicom`
comes before and after all of them. `stages` puts the steps of a fit in order.
"""

from typing import Any

#: A step's files and figures by name, and its warnings as ``notices``.
Results = dict[str, Any]
