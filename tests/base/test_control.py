from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxent._base import control


class Counter(NamedTuple):
    count: object
    status: control.Status


def tick(state):
    count = state.count + 1
    return Counter(count, control.Status(count >= 70, count / 70))


def count_up(start):
    return control.drive(tick, Counter(start, control.not_started()), "ticking", False).count


def test_a_loop_gives_the_same_on_the_host_and_on_the_device():
    starts = jnp.array([0.0, 68.5])
    assert count_up(np.float32(0)) == jax.jit(count_up)(starts[0]) == 70
    assert jax.vmap(count_up)(starts).tolist() == [70, 70.5]


def test_ctrl_c_hands_over_the_last_finished_state():
    def interrupt(state):
        if state.count == 5:
            raise KeyboardInterrupt
        return tick(state)

    with pytest.raises(control.Interrupted) as caught:
        control.drive(interrupt, Counter(np.float32(0), control.not_started()), "ticking", False)
    assert caught.value.finished.count == 5
