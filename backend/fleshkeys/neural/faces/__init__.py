"""The generalised face: any identity in any expression, from "Learning a Generalized Physical Face Model From Data"."""
