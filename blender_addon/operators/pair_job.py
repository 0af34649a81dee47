"""What the retargeting operators share."""

from ..backend import Steps, worker
from ..scene.pair import Pair
from .job import Job
from .progress import Progress


class PairJob(Job):
    """Works from the selected head, or the built-in one, to the active head."""

    def fit(self, pair: Pair) -> Steps[list[str]]:
        """Have the worker fit the source to the target. Returns the names of the source's shapes."""
        self.progress = Progress(f"Fitting {pair.source_name}")
        return (yield from worker.ask(pair.request())).fields["names"]
