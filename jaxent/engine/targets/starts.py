"""`starts=`: one point for each chain, as coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxent._base.alarms import require
from jaxent._base.checks import is_traced
from jaxent._base.compiling import compiled
from jaxent._base.errors import InputError
from jaxent._base.precision import as_floats
from jaxent._base.trees import have_one_structure
from jaxent.engine.state import Vectors
from jaxent.engine.targets.laws import Law
from jaxent.engine.targets.numpyro import Posterior, _start_at
from jaxent.engine.targets.space import Held, Space, make_space
from jaxent.engine.targets.target import Target

_SHAPE = "`starts` must be like `init`, with one more axis in front that has an entry for each chain"


def first_of(starts: PyTree) -> PyTree:
    """The first point, which serves as `init` if there is none."""
    points, held = _as_points(starts)
    return held.restore(jax.tree.map(lambda leaf: leaf[0], points))


def _as_points(starts: PyTree) -> tuple[PyTree, Held]:
    points, held = Held.split(starts)
    points = as_floats(points, "starts")
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(points)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise InputError(f"{_SHAPE}, but it has the shape {jax.tree.map(jnp.shape, points)}.")
    return points, held


def coordinates_of(starts: PyTree, target: Target, law: Law | None) -> Vectors:
    points, space = _as_points(starts)[0], target.space
    like = space.like
    if isinstance(law, Posterior):  # As in `init`, some of the latent sites will do.
        if not (isinstance(points, dict) and points.keys() <= like.keys() and points.keys() & space.start.keys()):
            raise InputError(f"`starts` must be a dictionary with some of the sites {', '.join(space.start)}.")
        points = {name: points[name] for name in points.keys() & space.start.keys()}
        like = {name: like[name] for name in points}
    elif space.view is not None:
        raise InputError("This model is drawn exactly, wherever its chains start. Leave out `starts`.")
    given, wanted = (jax.tree.map(jnp.shape, tree) for tree in (points, like))
    fits = lambda leaf, one: leaf.shape[1:] == one.shape
    if not have_one_structure(points, like) or not jax.tree.all(jax.tree.map(fits, points, like)):
        raise InputError(f"{_SHAPE}. One point has the shape {wanted}, and `starts` has {given}.")
    position, inside = _locate(target, law if isinstance(law, Posterior) else None, points)
    which = "One of `starts`" if is_traced(inside) else f"Point {np.argmin(jax.device_get(inside))} of `starts`"
    holds = inside.all() if is_traced(inside) else bool(np.all(jax.device_get(inside)))
    return require(holds, position, f"{which} is NaN, or is not strictly inside the support.", InputError)


@compiled("setup")
def _locate(target: Target, posterior: Posterior | None, points: PyTree) -> tuple[Vectors, Bool[Array, " chains"]]:
    space = target.space

    def locate(point: PyTree) -> tuple[Float[Array, " coordinates"], Bool[Array, ""]]:
        point = jax.tree.map(lambda leaf: leaf.astype(space.dtype), point)
        if posterior is None:
            return space.locate(point), _holds(space, point)
        free, inside = _start_at(space, posterior._unconstrain, point)
        return space.locate(free), jnp.all(jnp.array(list(inside.values())))

    position, inside = jax.vmap(locate, out_axes=-1)(points)
    return position, inside & jnp.isfinite(position).all(0) & target.inside(position)


def _holds(space: Space, point: PyTree) -> Bool[Array, ""]:
    return make_space(point, space.prefix.unflatten(space.supports)).holds_start()
