"""The Kalman filter that all three methods share. It always stands one row ahead."""

from pipeline.jit import kernel
from pipeline.witnesses.past.state import FAST, FAST_GAIN, LAGS, SLOW, SLOW_GAIN, STATES, Track

HORIZON = 8  # rows; a fitted model may be unstable, so it is run no further on its own


@kernel
def loosen(track: Track, variance: float) -> None:
    """Admit that the whole signal may have shifted."""
    for i in range(STATES):
        for j in range(STATES):
            track.P[i, j] += variance


@kernel
def update(track: Track, error: float, belief: float, doubt: float) -> None:
    """Take in this share of a reading, and leave `doubt` for the next one to settle.

    1 and 0 give the plain filter. b and b (1 - b) fit a reading that is true with chance b.
    """
    x, P = track.x, track.P
    S = P[0, 0]
    if not S > 0:
        x[0] += belief * error
        return
    # x += b K e;  P -= b K S K' - d K e e K', with K = P[:, 0] / S
    shrink = belief - doubt * error * error / S
    for i in range(STATES - 1, -1, -1):  # row and column 0 are read, so they change last
        gain = P[i, 0] / S
        x[i] += belief * gain * error
        for j in range(STATES - 1, -1, -1):
            P[i, j] -= shrink * gain * P[0, j]


@kernel
def forecast(track: Track) -> float:
    ahead = track.x[0]
    for i in range(1, STATES):
        ahead += track.weights[i] * (track.x[i] - track.x[0])
    return float(ahead)


@kernel
def predict(track: Track) -> None:
    """x = F x;  P = F P F' + Q. F's first row is the weights; it shifts lags and feeds means."""
    x, P, weights = track.x, track.P, track.weights
    ahead = forecast(track)
    x[FAST] += FAST_GAIN * (x[0] - x[FAST])
    x[SLOW] += SLOW_GAIN * (x[0] - x[SLOW])
    for i in range(LAGS - 1, 0, -1):
        x[i] = x[i - 1]
    x[0] = ahead
    for _ in range(2):  # P = (F P)', twice
        for j in range(STATES):
            ahead = 0.0
            for i in range(STATES):
                ahead += weights[i] * P[i, j]
            P[FAST, j] += FAST_GAIN * (P[0, j] - P[FAST, j])
            P[SLOW, j] += SLOW_GAIN * (P[0, j] - P[SLOW, j])
            for i in range(LAGS - 1, 0, -1):
                P[i, j] = P[i - 1, j]
            P[0, j] = ahead
        for i in range(STATES):
            for j in range(i):
                P[i, j], P[j, i] = P[j, i], P[i, j]
    for i in range(STATES):
        for j in range(i):
            P[i, j] = P[j, i]  # or rounding errors could grow
    P[0, 0] = max(P[0, 0], 0.0) + track.noise


@kernel
def gap_variance(track: Track, periods: float) -> float:
    """What rows that never came add to the forecast's variance."""
    if periods < 1.5:
        return 0.0
    skipped = periods - 1
    return float(track.stride * min(skipped, HORIZON) + track.wander * skipped)
