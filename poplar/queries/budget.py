"""An aggregator's own check that a search stays within its privacy budget, along every path.

It looks only at the steps, and trusts nothing about the search that made them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from poplar.errors import AbortError
from poplar.privacy.noise import Spends
from poplar.queries import prefix_sets
from poplar.queries.encodings import Rows
from poplar.queries.steps import Count, Search


@dataclass(frozen=True)
class _Charge:
    """One step: the candidates' ancestors of `length` bits, and the most spent under each.

    Charging the ancestors can only overstate what was spent, and they are far fewer.
    """

    length: int
    ancestors: NDArray[np.bytes_]
    spends: Spends

    @classmethod
    def of(cls, step: Count, length: int) -> "_Charge":
        above = prefix_sets.keys(prefix_sets.cut(step.param.array, length))
        ancestors, places = np.unique(above, return_inverse=True)
        spends = np.zeros(len(ancestors), np.int64)
        np.maximum.at(spends, places, step.spends)
        return cls(length, ancestors, spends)

    def on(self, candidates: Rows) -> Spends:
        """What this step spent on the paths through each of a later level's candidates."""
        above = prefix_sets.keys(prefix_sets.cut(candidates, self.length))
        places = np.searchsorted(self.ancestors, above).clip(max=len(self.ancestors) - 1)
        return np.where(self.ancestors[places] == above, self.spends[places], 0)


def within_budget(search: Search, units: int) -> Search:
    """The same steps, but an `AbortError` in place of one that takes any path past `units`."""
    charges: list[_Charge] = []
    length, most_spent = 0, 0
    try:
        step = next(search)
        while True:
            if not isinstance(step, Count) or step.param.level < length:
                raise AbortError("the search asked for a step that the noise does not cover")
            most_spent += int(step.spends.max())
            if most_spent > units:
                spent = step.spends + sum(charge.on(step.param.array) for charge in charges)
                if spent.max() > units:
                    raise AbortError(
                        f"level {step.param.level} would spend more than the privacy budget"
                    )
            charges.append(_Charge.of(step, length))
            length = step.param.level + 1
            step = search.send((yield step))
    except StopIteration as end:
        return list(end.value)
