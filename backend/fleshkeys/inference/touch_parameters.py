"""The constants of pinch detection. Lengths are life-size millimetres. All were chosen by eye."""

# [Wagner2025, Ch. 6, Table 8] has 25 mm. Ours is between fingertips, which are still apart when the pads meet the fold.
PINCH_MAX_GAP_MM = 35.0
PINCH_CONTACT_MM = 6.0  # From the tip of a finger to the skin that its pad rests on.
PINCH_RAMP_MM = 6.0  # A grip is at full strength after closing by this much, and ends after opening by as much.
