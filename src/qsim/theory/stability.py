"""Whether a model has a steady state."""

from qsim.model.study import Study


def check_stable(study: Study) -> None:
    """Raise an InputError that names the station and its load if there is no steady state."""
