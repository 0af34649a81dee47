"""What the two versions of VRM call their expressions [VRM2022]. We name presets as 1.0 does, in both."""

# Each preset of VRM 1.0, with its name in 0.x, where `surprised` is by custom an expression of the avatar's own.
PRESETS = {
    "neutral": "neutral",
    "aa": "a",
    "ih": "i",
    "ou": "u",
    "ee": "e",
    "oh": "o",
    "blink": "blink",
    "blinkLeft": "blink_l",
    "blinkRight": "blink_r",
    "happy": "joy",
    "angry": "angry",
    "sad": "sorrow",
    "relaxed": "fun",
    "surprised": "unknown",
    "lookUp": "lookup",
    "lookDown": "lookdown",
    "lookLeft": "lookleft",
    "lookRight": "lookright",
}
FOLLOWED_PRESETS = ("blink", "blinkLeft", "blinkRight", "aa")  # those that show a retarget how the avatar moves

_NO_PRESET = "unknown"
_FROM_VRM0 = {old: new for new, old in PRESETS.items() if old != _NO_PRESET}


def from_vrm0(name: str, preset: str) -> str:
    """Return our name for a blend shape group of VRM 0.x."""
    return _FROM_VRM0.get(preset.casefold(), name)


def to_vrm0(name: str) -> tuple[str, str]:
    """Return the name and the preset of a new group. Apps for 0.x look for "perfect sync" names with a capital."""
    preset = PRESETS.get(name, _NO_PRESET)
    stem = name if preset == _NO_PRESET else preset
    return stem[0].upper() + stem[1:], preset
