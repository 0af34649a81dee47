"""Lay one head on another of any topology, lip on lip and lid on lid. See docs/registration.md."""

from fleshkeys.retarget.registration.fit import Registration, pulled_back, register

__all__ = ["Registration", "pulled_back", "register"]
