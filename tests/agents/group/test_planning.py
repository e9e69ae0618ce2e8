from collections import Counter

from hypothesis import given
from hypothesis import settings as trials
from hypothesis import strategies as st

from tripcast.agents.group.planning import Member, Share, plan

LARGE = 100


def shares_of(members, partitions=4, replicas=0):
    return plan(members, partitions, replicas=replicas, warm_up_bytes=LARGE)


def owner(active, size=LARGE, followed=(), **others):
    held = {*active, *followed}
    return Member(active, followed, held, dict.fromkeys(held, size), **others)


class Group:
    """Workers that do as they are told, and warm up only when the test lets them."""

    def __init__(self, partitions, replicas):
        self.partitions, self.replicas = partitions, replicas
        self.members, self.shares = {}, {}

    def rebalance(self):
        before = self.members
        self.shares = shares_of(before, self.partitions, self.replicas)
        active = [number for share in self.shares.values() for number in share.active]
        assert sorted(active) == list(range(self.partitions))
        anywhere = {number for each in before.values() for number in each.warm}
        self.members = {}
        for name, share in self.shares.items():
            assert share.awaited <= share.followed
            assert not share.active & share.followed
            assert share.active & anywhere <= set(before[name].warm), "a needless rebuild"
            warm = set(before[name].warm) & (share.active | share.followed)
            self.members[name] = Member(
                share.active, share.followed, warm, dict.fromkeys(warm, LARGE)
            )
        for number in range(self.partitions):
            had, has = (sum(number in m.warm for m in ms.values()) for ms in (before, self.members))
            assert has >= min(had, 1 + self.replicas), "a warm standby was given up"

    def settle(self):
        """Returns how many more rebalances that took."""
        for rebalances in range(6):
            self.members = {
                name: owner(share.active, followed=share.followed)
                for name, share in self.shares.items()
            }
            if not any(share.awaited for share in self.shares.values()):
                return rebalances
            self.rebalance()
        raise AssertionError("the group never comes to rest")


@trials(max_examples=300)
@given(
    st.integers(1, 24),
    st.integers(0, 2),
    st.lists(st.tuples(st.sampled_from("abcdefg"), st.booleans()), max_size=14),
)
def test_any_joins_and_leaves_end_in_an_even_spread_without_a_needless_rebuild(
    partitions, replicas, changes
):
    group = Group(partitions, replicas)
    for name, is_patient in [("a", True), *changes, ("z", True)]:
        if name not in group.members:
            group.members[name] = Member()
        elif len(group.members) > 1:
            del group.members[name]
        group.rebalance()
        if is_patient:
            group.settle()
    loads = [len(share.active) for share in group.shares.values()]
    assert max(loads) - min(loads) <= 1
    followers = Counter(number for share in group.shares.values() for number in share.followed)
    assert {followers[number] for number in range(partitions)} == {min(replicas, len(loads) - 1)}
    at_rest = {name: share.active for name, share in group.shares.items()}
    group.rebalance()
    assert {name: share.active for name, share in group.shares.items()} == at_rest


def test_a_new_worker_warms_up_on_its_share_and_then_takes_it_in_one_rebalance():
    group = Group(8, replicas=0)
    group.members = {"old": owner(range(8)), "new": Member()}
    group.rebalance()
    warmed = group.shares["new"].awaited
    assert (len(warmed), group.shares["new"].active) == (4, set())
    assert group.settle() == 1
    assert group.shares["new"] == Share(active=warmed)


def test_a_small_partition_moves_at_once_unless_there_are_standbys():
    members = {"old": owner(range(4), size=LARGE - 1), "new": Member()}
    assert len(shares_of(members)["new"].active) == 2
    assert shares_of(members, replicas=1)["new"].active == set()


def test_a_partition_that_is_being_rebuilt_goes_back_to_the_worker_that_has_it_on_disk():
    rebuilding = Member(range(4), warm={0, 3}, copy_bytes={0: 500, 1: 9, 2: 0, 3: 500})
    back = Member(copy_bytes={1: 500, 2: 500})
    assert shares_of({"rebuilding": rebuilding, "back": back})["back"] == Share(active={1, 2})


def test_workers_that_start_together_get_what_their_disks_hold():
    members = {"a": Member(copy_bytes={1: 500, 2: 500}), "b": Member(copy_bytes={0: 500, 3: 500})}
    assert shares_of(members) == {"a": Share({1, 2}), "b": Share({0, 3})}


def test_the_claim_of_a_worker_that_hung_yields_to_the_later_one():
    zombie, heir = owner({0}, generation=3), owner({0}, generation=4)
    for names in ("ab", "ba"):
        shares = shares_of(dict(zip(names, (zombie, heir), strict=True)), partitions=1)
        assert [shares[name].active for name in names] == [set(), {0}]
