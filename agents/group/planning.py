"""Which worker runs each partition, and which keep a copy of it warm.

A plan only decides how long a partition pauses. Whoever is given one fences its last owner and
reads its changelog to the end, so no plan can lose or repeat an event.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Member:
    """What a worker tells the group's leader as it joins."""

    active: Collection[int] = ()
    followed: Collection[int] = ()
    # Those that it could run at once, since its copy is level with the changelog.
    warm: Collection[int] = ()
    # The size of every copy on its disk, however old.
    copy_bytes: Mapping[int, int] = field(default_factory=dict)
    # Of its last assignment. A worker that hung still claims what others have taken since.
    generation: int = 0

    def readiness(self, partition: int) -> tuple[float, bool]:
        """Greater for a worker that would have the partition running sooner."""
        copied = math.inf if partition in self.warm else self.copy_bytes.get(partition, 0)
        return copied, partition in self.followed


@dataclass
class Share:
    """What the leader gives one worker."""

    active: set[int] = field(default_factory=set)
    followed: set[int] = field(default_factory=set)
    # Once all of these are warm the worker rejoins, and the next plan can go further.
    awaited: set[int] = field(default_factory=set)


def plan(
    members: Mapping[str, Member], partitions: int, *, replicas: int, warm_up_bytes: int
) -> dict[str, Share]:
    """A step toward an even spread that makes no worker rebuild what another has at hand.

    A partition moves only to a warm copy, unless it has no standby and is under `warm_up_bytes`.
    """
    members = dict(sorted(members.items()))
    owners = _owners(members, partitions)
    targets = _spread_evenly(owners, members)
    standbys = _standbys(targets, members, min(replicas, len(members) - 1))
    shares = {name: Share() for name in members}
    for number, target in targets.items():
        owner = owners[number]
        size = max(each.copy_bytes.get(number, 0) for each in members.values())
        is_sooner = members[target].readiness(number)[0] >= members[owner].readiness(number)[0]
        if is_sooner or (not replicas and size < warm_up_bytes):
            owner = target
        else:
            shares[target].awaited.add(number)
        shares[owner].active.add(number)
        followers = {target, *standbys[number]} - {owner}
        cold = {name for name in followers if number not in members[name].warm}
        # A standby that is being replaced stays until its successor is warm.
        spare = [
            name
            for name, each in members.items()
            if number in each.warm and name != owner and name not in followers
        ]
        if kept := spare[: max(0, replicas - len(followers - cold))] if cold else []:
            for name in cold:
                shares[name].awaited.add(number)
        for name in (*followers, *kept):
            shares[name].followed.add(number)
    return shares


def _owners(members: Mapping[str, Member], partitions: int) -> dict[int, str]:
    """Each partition's present owner or, if it has none, the worker that is readiest for it."""
    by_age = sorted(members, key=lambda name: (members[name].generation, name))
    owners = {n: name for name in by_age for n in members[name].active if n < partitions}
    load = Counter(owners.values())
    for number in sorted(set(range(partitions)) - owners.keys()):
        *_, heir = max(
            (each.readiness(number), -load[name], name) for name, each in members.items()
        )
        owners[number] = heir
        load[heir] += 1
    return dict(sorted(owners.items()))


def _spread_evenly(owners: Mapping[int, str], members: Mapping[str, Member]) -> dict[int, str]:
    """Where the partitions should end up, in as few moves as can be."""
    targets, load = dict(owners), Counter(owners.values())
    while True:
        idlest, most = min(members, key=load.__getitem__), max(load.values(), default=0)
        if most <= load[idlest] + 1:
            return targets
        movable = (number for number, name in targets.items() if load[name] == most)
        number = max(movable, key=members[idlest].readiness)
        load[targets[number]] -= 1
        load[idlest] += 1
        targets[number] = idlest


def _standbys(
    targets: Mapping[int, str], members: Mapping[str, Member], replicas: int
) -> dict[int, set[str]]:
    """Those that have a copy keep it, up to a fair share. The rest go to the least loaded."""
    standbys: dict[int, set[str]] = {number: set() for number in targets}
    fair_share = math.ceil(len(targets) * replicas / len(members))
    load: Counter[str] = Counter()
    copies = [
        (each.readiness(number), number, name)
        for name, each in members.items()
        for number in {*each.warm, *each.followed, *each.copy_bytes} & targets.keys()
        if name != targets[number]
    ]
    for _, number, name in sorted(copies, reverse=True):
        if len(standbys[number]) < replicas and load[name] < fair_share:
            standbys[number].add(name)
            load[name] += 1
    for number, chosen in standbys.items():
        while len(chosen) < replicas:
            *_, name = max(
                (load[name] < fair_share, each.readiness(number), -load[name], name)
                for name, each in members.items()
                if name != targets[number] and name not in chosen
            )
            chosen.add(name)
            load[name] += 1
    return standbys
