"""What has been released keeps working: the stored list of names, keys and fields only grows."""

import inspect

from tests.support.surface import PINNED, broken, exported, handed_out, surface


def test_every_released_name_signature_option_key_field_and_metric_still_stands():
    assert broken(PINNED.read_text().splitlines(), surface()) == []


def test_a_lost_name_and_a_new_requirement_are_breaks_and_a_dropped_requirement_is_not():
    pinned = ["python a", "python f() needs only: x y", "python g() needs only: x"]
    today = {"python f() needs only: x", "python g() needs only: x z"}
    assert broken(pinned, today) == ["python a", "python g() needs only: x"]


def test_the_types_that_public_signatures_hand_out_are_exported():
    public = [value for value in exported().values() if inspect.isclass(value) or inspect.isfunction(value)]
    hidden = {kind for value in public for kind in handed_out(value) if kind not in public}
    # The kernels' own argument bundles stay private with their package.
    assert {kind for kind in hidden if not kind.__module__.startswith("phasord.kernels")} == set()
