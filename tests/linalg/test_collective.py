"""Reductions and errors that all ranks agree on."""

import gc
import weakref

import numpy as np
import pytest
from dense import COMM, mine

from sparsecontrol import SparseControlError
from sparsecontrol.linalg import collective
from sparsecontrol.linalg.ranks import private_comm
from sparsecontrol.linalg.space import persistent_comm

pytestmark = pytest.mark.parallel
ON_LAST = COMM.rank == COMM.size - 1
SHARING = [collective.shared_errors, collective.user_code]


@pytest.mark.parametrize("values", [[-3.0], [2.0, -1.0, 5.0, 0.5]])
def test_reductions_also_where_a_rank_holds_nothing(values):
    local = mine(np.array(values))
    assert collective.global_sum(COMM, local) == sum(values)
    assert collective.global_max(COMM, local, -np.inf) == max(values)
    assert collective.global_min(COMM, local) == min(values)
    assert collective.global_any(COMM, local == values[-1])
    assert not collective.global_any(COMM, local > 9)
    with pytest.raises(SparseControlError, match="negative"):
        collective.require(COMM, local > 0, "negative")


def test_a_reduction_of_the_user_does_not_pair_with_ours():
    theirs = np.ones(1)
    collective.global_sum(COMM, 0)
    early = COMM.Iallreduce(np.ones(1), theirs) if ON_LAST else None
    assert collective.global_sum(COMM, 10) == 10 * COMM.size
    (early or COMM.Iallreduce(np.ones(1), theirs)).Wait()
    assert theirs[0] == COMM.size


def test_copies_of_a_communicator_use_up_no_more_and_may_be_freed():
    for colour in (0, COMM.rank // 2):
        first, second = COMM.Split(colour), COMM.Split(colour)
        size, private, lasting = first.size, private_comm(first), persistent_comm(first)
        assert size == 1 or private_comm(second) is private
        first.Free()
        second.Free()
        assert collective.global_sum(lasting, 1) == size


@pytest.mark.parametrize("sharing", SHARING)
def test_all_ranks_raise_what_the_lowest_failing_one_raised(sharing):
    lowest = min(1, COMM.size - 1)
    with pytest.raises(KeyError, match=f"rank {lowest}"), sharing(COMM):
        if COMM.rank >= lowest:
            raise KeyError(f"rank {COMM.rank}")


@pytest.mark.parametrize("sharing", SHARING)
def test_an_error_that_cannot_be_sent_arrives_as_text_and_leaves_no_cycle(sharing):
    def fail(held):
        with sharing(COMM):
            if ON_LAST:
                raise ValueError("local", lambda: None)

    alive = weakref.ref(held := np.zeros(1))
    gc.disable()
    try:
        fail(held)
    except (ValueError, RuntimeError) as error:
        said = str(error)
    finally:
        del held
        freed = alive() is None
        gc.enable()
    assert "local" in said and freed


def test_rank_zero_hands_on_its_value_or_its_error():
    assert collective.on_root(COMM, lambda: COMM.rank + 7) == 7
    with pytest.raises(ZeroDivisionError):
        collective.on_root(COMM, lambda: 1 / COMM.rank)


def test_an_error_on_all_ranks_may_be_caught():
    with pytest.raises(MemoryError), collective.failing_together(COMM):
        raise MemoryError
    assert collective.global_sum(COMM, 1) == COMM.size
