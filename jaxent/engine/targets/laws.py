"""From what a user passes as a law to a target: a potential with its start, or a model that brings both."""

import abc
from collections.abc import Callable

import equinox as eqx
from jaxtyping import PyTree, ScalarLike

from jaxent._base.errors import InputError
from jaxent.engine.targets.space import make_space
from jaxent.engine.targets.target import Target, freeze_potential


class Law(eqx.Module):
    """A model that can stand in for a potential, its `init` and its `support`."""

    @abc.abstractmethod
    def _as_target(self, init: PyTree) -> Target:
        """Starting from the user's `init`, unless that is None."""


def make_target(law: Law | Callable[..., ScalarLike] | None, init: PyTree, args: tuple, support: PyTree) -> Target:
    if isinstance(law, Law):
        if support is not None:
            raise InputError("This model brings its own support. Leave out `support`.")
        return law._as_target(init)
    if init is None:
        raise InputError(
            "A potential needs an `init`: one point, which sets the shapes. For a NumPyro model, pass "
            "`jaxent.from_numpyro(model, *its_arguments)` in place of the potential."
        )
    space = make_space(init, support)
    return Target(freeze_potential(law, space, args), space)
