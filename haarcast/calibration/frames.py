"""How many frames the trees need. Fewer save time, and cost next to nothing where they will do."""

import math
from collections.abc import Sequence
from dataclasses import replace

from haarcast.calibration.holdout import TRIAL_FRAMES, HeldOut
from haarcast.multiscale.model import MultiscaleModel

VERY_MANY_SITES = 100_000
"""With more in a year, a map cannot show one frame's small cells, so only the error counts."""
_USUAL_FRAMES, _FEWEST_FRAMES = 32, 4
_LOSS_AT_SITES, _LOSS_IN_HOLES = 0.007, 0.04
"""The shares of the squared error that fewer frames may cost."""


def share_of_frames(sites: HeldOut, blocks: Sequence[HeldOut], frames: int) -> float:
    """Find the least share of the usual frames that predicts held-out rows almost as well.

    `frames` is the number that the rows' `frame_noise` is for.
    """

    def share(held: HeldOut, loss: float) -> float:
        if frames <= TRIAL_FRAMES or not (noise := held.frame_noise.sum()):
            return 1.0
        of_usual = noise / (1 / TRIAL_FRAMES - 1 / frames) / _USUAL_FRAMES
        return float(of_usual / (of_usual + loss * (held.expected_errors() ** 2).sum()))

    return max([share(sites, _LOSS_AT_SITES), *(share(each, _LOSS_IN_HOLES) for each in blocks)])


def with_frames_needed(
    model: MultiscaleModel, enough: float, local_weight: float | None
) -> MultiscaleModel:
    """Drop the frames that the predictions can spare, given the share that is `enough`.

    In a single year, trees with little weight beside local kriging need few frames. In a longer
    record they keep them all, since forecasts lean on the trees alone.
    """
    very_many, share = max(model.summary.counts) > VERY_MANY_SITES, 1.0
    if local_weight is None and very_many:
        share = enough
    elif local_weight is not None and len(model.summary.years) == 1:
        share = 2 * (1 - local_weight) ** 2
    frames = min(max(math.ceil(model.frame_count * share), _FEWEST_FRAMES), model.frame_count)
    for_variances = (4 if frames > 12 else 2) if very_many else model.most_variance_frames
    for_averages = min(frames, _FEWEST_FRAMES) if very_many else None
    return replace(
        model,
        frame_count=frames,
        most_variance_frames=for_variances,
        frames_for_averages=for_averages,
    )
