"""The timing of the previews, each constant with its unit and its source."""

PLAYBACK_WAIT_SECONDS = 0.25  # The longest that a played or scrubbed frame waits for its own result. Chosen by eye.
EDIT_WAIT_SECONDS = 0.04  # The same for a step of a drag, which then still draws 25 times a second.
REFINE_DELAY_SECONDS = 0.3  # Time without motion, after which the hand network's result is simulated. Chosen by eye.
DEBOUNCE_SECONDS = 0.3  # Time that a changed setup must stay the same before it is prepared again. Chosen by eye.
IO_BUDGET_SECONDS = 0.004  # Time that a tick with no wait may spend on the worker's pipes. Chosen by eye.
LIVE_LINK_POLL_SECONDS = 1 / 120  # Half the interval of Live Link Face's packets, at 60 frames a second.
