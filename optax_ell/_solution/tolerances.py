"""How near to a minimum a success is. These four are the ones to retune.

A tolerance on parameters is a share of each one's size, and a tolerance on the gain is a
share of the loss scale; `scales` defines both. Keep each required tolerance above its
precise one. Three thresholds follow `GAIN_TOL`, since they ask what a success may leave:
`schedules.SLIGHT_FALL`, `scales._EXACT_FIT` and `surroundings._TINY_LOSS`. Every other
threshold has its own constant beside its use.

Throughout this folder, one *rounding* of x is eps·|x|.
"""

# Required of every success.

# The allowed error of a parameter. float32 can meet it on ill-conditioned fits, and it is
# well below the 1% at which an answer is wrong. It is also the check's resolution: probes
# go a few allowed errors, and a direction whose noise exceeds one counts as flat.
PARAMETER_TOL = 3e-3
# The most that Newton's step, or a probe, may still gain. A parabola gains about this much
# over an allowed error.
GAIN_TOL = PARAMETER_TOL**2

# Aimed for by a line search. A minimum that meets both is called precise. A run settles for
# less at the noise, or when it can make no more progress.

# A line search gets here from `PARAMETER_TOL` in a step or two.
PRECISE_PARAMETER_TOL = 1e-4
# About one rounding in float32.
PRECISE_GAIN_TOL = 1e-7
