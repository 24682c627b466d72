"""Lines the members of a collection up by their start times."""

from dataclasses import replace
from fractions import Fraction

from subbeam.core.errors import InputError
from subbeam.recordings.sigmf.meta import Capture, Dataset

# Of a sample. It turns a signal at the band's edge by 9 degrees.
_MOST_SLIP = 0.05


def _stamps(member: Dataset) -> list[tuple[int, int]]:
    return [(capture.time_ns, capture.index) for capture in member.captures if capture.time_ns is not None]


def aligned(members: list[Dataset], rate_hz: float | None, where: object) -> list[Dataset]:
    """With the samples numbered so that those taken at one time share a number."""
    timed = [stamps for member in members if (stamps := _stamps(member))]
    if len({tuple(time_ns for time_ns, _ in stamps) for stamps in timed}) < 2:
        return members

    def refusal(reason: str) -> InputError:
        return InputError(
            f"The recordings of {where} differ in core:datetime, {reason}. If their samples were taken together, "
            "give them the same time."
        )

    if not rate_hz:
        raise refusal("and there is no core:sample_rate by which to line them up")
    earliest_ns, earliest_index = min(stamps[0] for stamps in timed)

    def slip(time_ns: int, index: int) -> Fraction:
        return (time_ns - earliest_ns) * Fraction(rate_hz) / 10**9 + earliest_index - index

    shared = set.intersection(*map(set, timed))
    if all(abs(slip(*stamp)) <= _MOST_SLIP for stamps in timed for stamp in stamps if stamp not in shared):
        return members
    if len(timed) < len(members):
        raise refusal("and some give none")

    def shifted(member: Dataset) -> Dataset:
        captures: list[Capture] = []
        late = slip(*_stamps(member)[0])
        for capture in member.captures:
            late = late if capture.time_ns is None else slip(capture.time_ns, capture.index)
            if abs(late - round(late)) > _MOST_SLIP:
                raise refusal(f"by {float(late):.3f} samples, and only whole samples can be lined up")
            captures.append(replace(capture, index=capture.index + round(late)))
        return replace(member, captures=[capture for capture in captures if capture.index >= 0])

    return [shifted(member) for member in members]
