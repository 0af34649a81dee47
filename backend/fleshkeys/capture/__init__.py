"""From tracked landmarks to poses of a head. See docs/landmarks.md."""
