"""What the command and the add-on both check and say of a fit of shape keys."""

from .errors import FleshKeysError
from .settings import Settings, changes_neutral


def check_refit_settings(settings: Settings) -> None:
    if changes_neutral(settings):
        raise FleshKeysError(
            "A refit keeps the resting face, and these controls change it. Reset Slack, Gravity, Volume and the bones' "
            "scales, or fit driven correctives."
        )


def crossings_sentence(before: int, after: int) -> str:
    return f"Crossings in held-out poses: {before:,} before, {after:,} after."


def driven_key_warnings(errors_mm: list[float], before: int, after: int) -> list[str]:
    """Return a warning if driven keys make the held-out poses worse, in their error or their crossings."""
    if errors_mm[-1] <= errors_mm[0] and after <= before:
        return []
    return ["The keys make poses that they were not fitted to worse. Fit them to more poses."]


def refit_warnings(before: int, after: int) -> list[str]:
    """Return a warning if a refit has not halved the crossings."""
    if 2 * after <= before:
        return []
    return ["The refit leaves more than half of the crossings. Fit it to a take, or fit driven correctives."]
