"""Several sources' samples as one stream, in which each has its share at every point."""

from collections.abc import Callable, Sequence

from dpcl_cli.data.sampling.samples import Sample

PERIOD = 1200


class MixedSamples:
    """Each source is asked for its own samples 0, 1, 2 and so on, so it goes through its own epochs."""

    def __init__(self, parts: Sequence[Callable[[int], Sample]], shares: Sequence[float]) -> None:
        self.parts, self.counts = parts, [max(round(share * PERIOD), 1) for share in shares]
        due = [((turn + 0.5) / count, part, turn) for part, count in enumerate(self.counts) for turn in range(count)]
        self.turns = [(part, turn) for _, part, turn in sorted(due)]

    def __call__(self, number: int) -> Sample:
        period, position = divmod(number, len(self.turns))
        part, turn = self.turns[position]
        return self.parts[part](period * self.counts[part] + turn)
