"""The names of a site's keys and channels.

A name in braces puts a private key in the Cluster slot of the published one, so that one script can
write both, while the published names stay plain.
"""

from dataclasses import dataclass

STREAM_VERSION = 1
"""Of the entries of every stream. An entry without the field `version` is of version 1."""


@dataclass(frozen=True)
class Keys:
    prefix: str

    def topic(self, topic: str) -> str:
        """Both the channel and the stream."""
        return f"{self.prefix}:{topic}"

    @property
    def active_alarms(self) -> str:
        return self.topic("active_alarms")

    @property
    def alarm_values(self) -> str:
        return self.topic("alarm_values")

    @property
    def site(self) -> str:
        return self.topic("site")

    @property
    def acknowledgements(self) -> str:
        return self.topic("acknowledgements")

    @property
    def delivered(self) -> str:
        return f"{{{self.topic('alarms')}}}:delivered"

    @property
    def lease(self) -> str:
        return f"{{{self.topic('alarms')}}}:lease"

    @property
    def jobs(self) -> str:
        return self.topic("jobs")

    def results(self, daemon: str) -> str:
        return self.topic(f"results:{daemon}")
