"""From what a user passes as a law to a target: a potential with its start, or a model that brings both."""

import abc
import dataclasses
from collections.abc import Callable

import equinox as eqx
from jaxtyping import PyTree, ScalarLike

from jaxent._base.errors import InputError
from jaxent.engine.targets.space import Held, make_space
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
    sampled, held = Held.split(init)
    space = dataclasses.replace(make_space(sampled, support), held=held)
    return Target(freeze_potential(held.around(law), space, args), space)
