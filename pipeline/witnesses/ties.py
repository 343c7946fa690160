"""Let a witness that is heard only once a row say which tags it can't tell apart.

For each such tag it leaves two testimonies. So when the arbiter leaves one of the group out, the
charges on the others fall, as if the witness had been heard again.
"""

import numpy as np

from pipeline.jit import kernel
from pipeline.types import Records

TOGETHER, EXPLAINED = range(2)  # all the others of its group are trusted; or one is not
SPOKEN = ("expected", "variance", "sudden", "lasting", "offset")
TIE = np.dtype(
    [("tag", "i8"), ("group", "i8"), *((name, "f8", (2,)) for name in SPOKEN)], align=True
)
NO_TIES = np.zeros(0, TIE)


@kernel
def settle(ties: Records, row: Records, testimony: Records) -> None:
    """The list ends at the first entry whose group is 0."""
    for tie in ties:
        if tie.group == 0:
            return
        case = TOGETHER
        for other in ties:
            if other.group == tie.group and other.tag != tie.tag and not row[other.tag].trusted:
                case = EXPLAINED
        said = testimony[tie.tag]
        said.expected, said.variance = tie.expected[case], tie.variance[case]
        said.sudden, said.lasting = tie.sudden[case], tie.lasting[case]
        said.offset = tie.offset[case]
