"""What the names and the surface add to the app's time, for a patient with three contrasts."""

from functools import partial

from .raw import Raw


class Names(Raw):
    method = "names"

    def _added(self, name, *line):
        plain = self._app(f"{name}, without names", *line)
        own = self._app(name, *line, names=True)
        assert next(self.folder.glob("out*/sub-01/anat/*cerebra*"))
        return max(own - plain, 1e-3)

    def measure(self):
        # On one core nothing hides behind another node.
        name, line = "four real runs on one core", (self.repeats, "--nprocs", 1)
        added = partial(self.in_iterations, partial(self._added, name, *line))
        self.check_time("Added by names, in peer iterations", added, "≤", 6)
        self.stages = {}
