"""The plan of planning.py, carried in the group messages of faust-streaming 0.15.3.

This overrides private parts of Faust's own assignor.
"""

from collections.abc import Callable
from typing import Any

import orjson
from aiokafka.cluster import ClusterMetadata
from aiokafka.coordinator.protocol import ConsumerProtocolMemberMetadata
from faust.assignor.client_assignment import ClientAssignment
from faust.assignor.partition_assignor import (
    MemberAssignmentMapping,
    MemberMetadataMapping,
    PartitionAssignor,
)
from faust.types import AppT

from .planning import Member, Share, plan

_OWN_FIELDS = "tripcast"
# Faust lists standbys by topic, and passes over those of any name that is not a changelog of its.
_FOLLOWED = "(followed)"
_AWAITED = "(awaited)"

# The partitions whose copy is warm, and the size of every copy.
Copies = tuple[set[int], dict[int, int]]


class WarmAssignor(PartitionAssignor):
    """Assigns partitions, and moves one only to a worker that has warmed up a copy of it.

    Faust calls this, and so `copies`, on the consumer's thread.
    """

    def __init__(
        self, app: AppT, copies: Callable[[], Copies], *, replicas: int, warm_up_bytes: int
    ) -> None:
        super().__init__(app, replicas)
        self._copies = copies
        self._warm_up_bytes = warm_up_bytes

    @property
    def share(self) -> Share:
        """What this worker was last given."""
        return _share_in(self._assignment)

    def metadata(self, topics: set[str]) -> ConsumerProtocolMemberMetadata:
        warm, copy_bytes = self._copies()
        own = {
            "warm": sorted(warm),
            "copy_bytes": list(copy_bytes.items()),
            "generation": self.app.consumer_generation_id or 0,
        }
        fields = orjson.loads(self._metadata.dumps()) | {_OWN_FIELDS: own}
        return ConsumerProtocolMemberMetadata(self.version, list(topics), orjson.dumps(fields))

    def _perform_assignment(
        self, cluster: ClusterMetadata, member_metadata: MemberMetadataMapping
    ) -> MemberAssignmentMapping:
        clients = {name: self._get_client_metadata(each) for name, each in member_metadata.items()}
        self._update_member_urls(clients)
        members = {
            name: _member(clients[name].assignment, orjson.loads(each.user_data)[_OWN_FIELDS])
            for name, each in member_metadata.items()
        }
        counts = {
            topic: len(cluster.partitions_for_topic(topic) or ())
            for each in member_metadata.values()
            for topic in each.subscription
        }
        shares = plan(
            members,
            max(counts.values(), default=0),
            replicas=self.replicas,
            warm_up_bytes=self._warm_up_bytes,
        )
        assignments = {
            name: ClientAssignment(
                actives={
                    topic: sorted(number for number in share.active if number < counts[topic])
                    for topic in member_metadata[name].subscription
                },
                standbys={_FOLLOWED: sorted(share.followed), _AWAITED: sorted(share.awaited)},
            )
            for name, share in shares.items()
        }
        return self._protocol_assignments(
            assignments,
            self._get_changelog_distribution(assignments),
            self._get_external_topic_distribution(assignments),
            dict.fromkeys(counts, 0),
        )


def _share_in(assignment: ClientAssignment) -> Share:
    return Share(
        active={number for numbers in assignment.actives.values() for number in numbers},
        followed=set(assignment.standbys.get(_FOLLOWED, ())),
        awaited=set(assignment.standbys.get(_AWAITED, ())),
    )


def _member(assignment: ClientAssignment, own: dict[str, Any]) -> Member:
    share = _share_in(assignment)
    return Member(
        share.active, share.followed, set(own["warm"]), dict(own["copy_bytes"]), own["generation"]
    )
