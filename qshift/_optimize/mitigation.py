"""Whether the steps of a run are calibrated. The final value always is, by paths of its own point.

The steps must all see one function, so the choice holds for the whole run, and their paths are those of its start.
"""

from __future__ import annotations

from .._pipeline.setup import Setup
from .._quantities.expectation import ExpectationSetup
from .._rules.parameter_shift import Rule, split_rule
from .._shots.forms import TargetError
from .choices import Choices

_FEWEST_STEPS = 100  # That a budget must pay for, at the fewest shots, before bias can matter beside the noise.
_MOST_CIRCUITS = 2  # Times those of a plain gradient, where the calibration's each take as many shots.


def calibration_pays(setup: Setup, choices: Choices, rule: Rule, has_loss: bool) -> bool:
    """Whether the steps should be calibrated.

    Damping moves a minimum only if a loss reads the values, if a coefficient is trained, or if it differs between
    terms. The last moves it little, so that is corrected only where it is cheap.
    """
    if not isinstance(setup, ExpectationSetup) or not setup.mitigation:
        return False
    if has_loss or not setup.is_periodic.all():
        return True
    if len(setup.terms.letters) < 2:
        return False
    request, base = setup.request(1), split_rule(rule)[0]
    calibrated, plain = (each.derivatives(request, base).shots.fewest(1) for each in (setup, setup.anchored(None)))
    if choices.max_shots is not None and choices.max_shots < _FEWEST_STEPS * calibrated:
        return False
    return _shares_shots(setup, choices) or calibrated <= _MOST_CIRCUITS * plain


def _shares_shots(setup: ExpectationSetup, choices: Choices) -> bool:
    """Whether the calibration gets only the shots that it needs, or there are none."""
    if choices.shots is None:
        return choices.name == "auto" or not setup.device.billing.default_shots
    return isinstance(choices.shots, TargetError | str)
