"""Bell and Åström's 160 MW oil-fired drum boiler.

State: drum pressure (kg/cm²), electrical power (MW), fluid density (kg/m³).
Inputs, each from 0 to 1: fuel, steam valve, feedwater.
"""

import numpy as np

from pipeline.jit import kernel
from pipeline.types import Floats

Triple = tuple[float, float, float]

# In the order in which `rates` and then `level` use them.
COEFFICIENTS = np.array([0.0018, 0.9, 0.15, 0.073, 0.016, 0.1, 141, 1.1, 0.19, 0.854, 45.59])
DRUM_VOLUME = 85.0  # m³
LONGEST_STEP = 5.0  # seconds; half the fastest time constant


@kernel
def rates(x: Triple, u: Triple, c: Floats) -> Triple:
    """Each state's change per second."""
    pressure, power, _ = x
    fuel, valve, feedwater = u
    head = max(pressure, 0.0) ** 1.125
    return (
        -c[0] * valve * head + c[1] * fuel - c[2] * feedwater,
        # Wang et al. (2015) print the feedwater here, but only the valve gives the equilibria.
        (c[3] * valve - c[4]) * head - c[5] * power,
        (c[6] * feedwater - (c[7] * valve - c[8]) * pressure) / DRUM_VOLUME,
    )


@kernel
def _moved(x: Triple, rate: Triple, seconds: float) -> Triple:
    return x[0] + seconds * rate[0], x[1] + seconds * rate[1], x[2] + seconds * rate[2]


@kernel
def advance(x: Triple, u: Triple, c: Floats, seconds: float) -> Triple:
    """The state some seconds later, with the inputs held: Runge-Kutta of the third order."""
    steps = int(np.ceil(seconds / LONGEST_STEP))
    h = seconds / steps
    for _ in range(steps):
        k1 = rates(x, u, c)
        k2 = rates(_moved(x, k1, h / 3), u, c)
        k3 = rates(_moved(x, k2, 2 * h / 3), u, c)
        x = _moved(_moved(x, k1, h / 4), k3, 3 * h / 4)
    return x


@kernel
def level(x: Triple, u: Triple, c: Floats) -> float:
    """The drum's water level in metres, with its shrink and swell."""
    pressure, _, density = x
    fuel, valve, feedwater = u
    quality = (1 - 0.001538 * density) * (0.8 * pressure - 25.6)
    quality /= (1.0394 - 0.0012304 * pressure) * density
    evaporation = (c[9] * valve - 0.147) * pressure + c[10] * fuel - 2.514 * feedwater - 2.096
    return float(0.05 * (0.13073 * density + 100 * quality + evaporation / 9 - 67.975))
