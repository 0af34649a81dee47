from fleshkeys.protocol.key_fit import driven_key_warnings, refit_warnings


def test_a_fit_that_fails_on_held_out_poses_is_warned_of():
    assert not driven_key_warnings([0.2, 0.1], 100, 10) + driven_key_warnings([0.0], 0, 0) + refit_warnings(100, 50)
    assert driven_key_warnings([0.2, 0.3], 100, 10)
    assert driven_key_warnings([0.2, 0.1], 100, 110)
    assert refit_warnings(100, 51)
