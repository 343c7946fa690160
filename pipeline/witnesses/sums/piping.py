"""Tell which sums one network of pipes could make, so as to drop those that close by chance."""

import numpy as np

from pipeline.types import Floats, Mask


def piped_together(declared: Floats, sums: Floats, sizes: Floats) -> Mask:
    """The sums to keep. Small flows make the most sums by chance, so large totals choose first."""
    kept = np.zeros(len(sums), np.bool_)
    for place in np.argsort(-sizes[sums.argmin(axis=1)], kind="stable"):
        kept[place] = _can_join(np.vstack([np.sign(declared), sums[kept], sums[place]]))
    return kept


def _can_join(places: Floats) -> bool:
    """Whether, with the last sum, each shared stream can leave one place and enter another.

    Two outlets of a vessel don't add up to a third. Which side of a sum flows in is not known, so
    each may be turned round; if that can be done, the shared streams cancel when all are added.
    """
    shared = places[:, np.count_nonzero(places, axis=0) == 2]
    if not shared[-1].any():
        return True
    return bool(np.linalg.matrix_rank(shared) == np.linalg.matrix_rank(shared[:-1]))
