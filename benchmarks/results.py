"""A measured figure, what it is compared with, and whether it meets its target."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Target:
    """A limit on our cost divided by the other's."""

    most: float
    text: str


def at_most(times):
    return Target(times, f"at most {times:g}×")


def as_fast(times):
    return Target(1 / times, f"{times:g}× as fast")


@dataclass(frozen=True)
class Result:
    job: str
    ours: float
    beside: str | None = None
    theirs: float | None = None
    target: Target | None = None
    unit: str = "s"
    leak: tuple[str, float] | None = None
    """For the chart of what buckets hide: a label, and the bits that a dump exposes."""

    @property
    def ratio(self):
        return None if self.theirs is None else self.ours / self.theirs

    @property
    def met(self):
        """None where there is no target."""
        return None if self.target is None else self.ratio <= self.target.most
