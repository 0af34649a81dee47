"""The artist's controls. This one definition feeds the panel, the command line and the manual."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

from .errors import FleshKeysError


@dataclass(frozen=True)
class Control:
    """How a setting is shown and checked.

    A paintable setting takes a weight in 0..1 for each vertex: its value there runs from `unpainted` at weight 0
    to the setting's own value at weight 1.
    """

    label: str
    tooltip: str
    low: float
    high: float
    unpainted: float | None = None

    @property
    def paintable(self) -> bool:
        return self.unpainted is not None


def _control(default: Any, *description: Any, **options: Any) -> Any:
    return field(default=default, metadata={"control": Control(*description, **options)})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How the flesh behaves. Lengths are those of a life-size head, whatever the size of the mesh."""

    strength: float = _control(1.0, "Strength", "Share of the correction that is applied", 0.0, 1.0, unpainted=0.0)
    stiffness: float = _control(
        1.0, "Stiffness", "Firmness of the tissue, as a multiple of a young adult's", 0.1, 10.0, unpainted=1.0
    )
    volume: float = _control(
        1.0, "Volume", "Amount of soft tissue: above 1 gains weight, below 1 loses it", 0.5, 1.5, unpainted=1.0
    )
    strain_limit: float = _control(
        2.0, "Strain Limit", "Most that tissue may stretch or shorten, as a factor", 1.05, 4.0, unpainted=2.0
    )
    preserve_volume: float = _control(
        0.0, "Preserve Volume", "Share of the flesh's lost volume that the skin gives back", 0.0, 1.0, unpainted=0.0
    )
    sticky_lips: float = _control(
        0.0, "Sticky Lips", "How long the lips cling as they part, from the middle outward", 0.0, 1.0, unpainted=0.0
    )
    slack: float = _control(0.0, "Skin Slack", "Spare skin, which gathers into wrinkles", 0.0, 1.0, unpainted=0.0)
    paralysis: float = _control(
        0.0, "Paralysis", "Loss of muscle action: at 1 the flesh only follows the jaw", 0.0, 1.0, unpainted=0.0
    )
    paralysis_side: float = _control(
        0.0, "Paralysed Side", "Which half of the face is paralysed: 1 its left, -1 its right, 0 both", -1.0, 1.0
    )
    gravity: float = _control(0.0, "Gravity", "Pull on the flesh, as a multiple of the scene's gravity", 0.0, 4.0)
    wind: float = _control(1.0, "Wind", "Response to wind, as a multiple of its true pressure", 0.0, 10.0)
    inertia: float = _control(0.0, "Inertia", "Mass that lags behind motion: 1 is real flesh, 0 is none", 0.0, 10.0)
    damping: float = _control(0.3, "Damping", "How soon wobble dies away: at 1 it hardly swings", 0.02, 1.0)
    friction: float = _control(1.0, "Friction", "Grip of colliders on the skin: at 0 they slide freely", 0.0, 2.0)
    finger_pads: float = _control(
        0.0, "Finger Pads", "How much a collider's fingertips flatten as they press: 1 is a real finger", 0.0, 1.0
    )
    jaw_scale: tuple[float, float, float] = _control(
        (1.0, 1.0, 1.0), "Jaw Shape", "Width, length and height of the jawbone, as factors", 0.7, 1.3
    )
    cranium_scale: tuple[float, float, float] = _control(
        (1.0, 1.0, 1.0), "Cranium Shape", "Width, length and height of the cranium, as factors", 0.7, 1.3
    )
    cell_size: float = _control(
        7.0, "Cell Size", "Edge of a tissue cell in millimetres: smaller is finer and slower", 3.0, 12.0
    )

    def __post_init__(self) -> None:
        for setting in fields(self):
            control, given = setting.metadata["control"], getattr(self, setting.name)
            triple = isinstance(setting.default, tuple)
            try:
                values = tuple(map(float, given)) if triple else (float(given),)
            except (TypeError, ValueError):
                values = (math.nan,)
            if len(values) != (3 if triple else 1) or not all(control.low <= v <= control.high for v in values):
                wanted = "three numbers" if triple else "a number"
                raise FleshKeysError(
                    f"{control.label} is {given!r}. Give {wanted} from {control.low:g} to {control.high:g}."
                )
            object.__setattr__(self, setting.name, values if triple else values[0])


CONTROLS: dict[str, Control] = {setting.name: setting.metadata["control"] for setting in fields(Settings)}

# Those that act on a retarget.
RETARGET_CONTROLS = ("stiffness", "volume", "strain_limit", "preserve_volume", "gravity")
REST_SHAPE = "fleshAtRest"  # The shape in which a retarget gives what they do to the neutral.

PRESETS: dict[str, Settings] = {
    "natural": Settings(),
    "lifelike": Settings(preserve_volume=1.0, sticky_lips=0.5, inertia=0.5, slack=0.15),
    "heavy": Settings(volume=1.3, stiffness=0.7, gravity=1.5, inertia=1.5),
    "aged": Settings(volume=0.9, stiffness=0.4, slack=0.6, gravity=2.0),
    "palsy": Settings(paralysis=1.0, paralysis_side=1.0, gravity=2.0),
    "cartoon": Settings(stiffness=0.4, strain_limit=4.0, inertia=3.0, damping=0.12),
}


def changes_build(settings: Settings) -> bool:
    """Whether the face has more or less flesh, or other bones, than the artist gave it."""
    return settings.volume != 1 or settings.jaw_scale != (1, 1, 1) or settings.cranium_scale != (1, 1, 1)


def changes_neutral(settings: Settings) -> bool:
    """Whether the face differs from the artist's even at rest."""
    return changes_build(settings) or bool(settings.slack or settings.gravity)


def changes_neutral_or_shapes(settings: Settings) -> bool:
    """Whether the face differs from the artist's at rest, or in how its shapes move it."""
    return changes_neutral(settings) or bool(settings.paralysis)
