"""A set of landmarks on a character: all that is needed of the head to make sense of a take."""

from dataclasses import dataclass, fields, replace

import numpy as np

from fleshkeys.capture.closure import Gaps
from fleshkeys.capture.fitting import Model
from fleshkeys.portable.messages import Message
from fleshkeys.rig.placement import Placement


@dataclass(frozen=True, eq=False)
class Layout:
    """Of a take's `count` landmarks, N are used."""

    count: int
    used: np.ndarray  # (N,)
    model: Model  # with a give of 1, and no noise
    gaps: list[Gaps]
    to_rig: Placement  # from head space
    borrowed: bool  # whether the shapes are the built-in head's
    exact: bool  # whether the artist said where the landmarks are. A scheme's places are never just those tracked

    def given(self, give: float, noise: np.ndarray | float) -> Model:
        """The model with that much give, and noise of that variance in mm², for all landmarks or (N,) for each."""
        return replace(self.model, stray=give**2 * self.model.stray + noise * np.eye(len(self.used)))

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {f"model/{name}": array for name, array in vars(self.model).items()}
        arrays |= {f"to_rig/{name}": array for name, array in vars(self.to_rig).items()}
        for number, gaps in enumerate(self.gaps):
            arrays |= {f"gaps/{number}/{name}": np.asarray(value) for name, value in vars(gaps).items()}
        return arrays | {name: np.asarray(getattr(self, name)) for name in ("count", "used", "borrowed", "exact")}

    @staticmethod
    def read(arrays: dict[str, np.ndarray]) -> "Layout":
        stored = Message("layout", {}, arrays)
        gaps = [stored.group(f"gaps/{number}") for number in range(len(stored.group("gaps")) // len(fields(Gaps)))]
        return Layout(
            int(arrays["count"]),
            arrays["used"],
            Model(**stored.group("model")),
            [Gaps(int(each["opening"]), each["upper"], each["lower"], each["columns"]) for each in gaps],
            Placement(**stored.group("to_rig")),
            bool(arrays["borrowed"]),
            bool(arrays["exact"]),
        )
