"""Size and power of the specification tests, and accuracy of Whittle fits, on simulated fields.

Prints each figure beside its target, and exits with 1 if any misses.
"""

import sys
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import fft, ndimage, stats

from haarcast.lattice.models import Model
from haarcast.lattice.specification import Specification, check_model
from haarcast.lattice.whittle import fit_whittle

SAMPLES = 1000
SIZE = [(2, 8)] * 5
LIMITS = [2.47, 0.720, stats.chi2.isf(0.05, 4)]


def neighbours(angles):
    return 2 * sum(np.cos(angle) for angle in angles)


# Each truth is the square root of a spectrum, written apart from the library's models.
TRUTHS = {
    "white noise": lambda a: 1 + 0 * neighbours(a),
    **{f"SAR({t})": lambda a, t=t: 1 / (1 - t * neighbours(a)) for t in (0.05, 0.1, 0.2, 0.3)},
    "CAR(0.2)": lambda a: (1 - 0.2 * neighbours(a)) ** -0.5,
    "MA(0.1)": lambda a: 1 + 0.1 * ((1 + 2 * np.cos(a[0])) * (1 + 2 * np.cos(a[1])) - 1),
    "SAR(0.2, 0.05)": lambda a: 1 / (1 - 0.4 * np.cos(a[0]) - 0.1 * np.cos(a[1])),
    "skewed SAR": lambda a: 1 / (1 - 0.1 * neighbours(a) + 0.24 * np.sin(a[0]) * np.sin(a[1])),
    "ARMA(0.15, 0.1)": lambda a: (1 + 0.1 * neighbours(a)) / (1 - 0.15 * neighbours(a)),
    "Bloomfield(0.4, 0.2)": lambda a: np.exp(0.4 * np.cos(a[0]) + 0.2 * np.cos(a[1])),
}
NULLS = [
    ("white_noise", "white noise"),
    ("sar", "SAR(0.1)"),
    ("sar", "SAR(0.2)"),
    ("car", "CAR(0.2)"),
]
LIMIT_SIZES = {
    16: [(0.4, 0.6), (3.5, 4.3), (1.1, 1.6)],
    32: [(1.1, 1.3), (4.4, 4.7), (2.9, 3.2)],
    64: [(1.8, 2.2), (4.6, 5.5), (3.7, 4.3)],
}
POWERS = {
    ("white_noise", "SAR(0.05)"): {32: (32, 36, 34, 24), 64: (91, 93, 94, 87)},
    ("sar", "MA(0.1)"): {32: (30, 20, 48, 57), 64: (95, 93, 100, 100)},
    ("sar", "SAR(0.2, 0.05)"): {32: (81, 78, 51, 61), 64: (100, 100, 100, 100)},
    ("sar", "skewed SAR"): {32: (21, 22, 44, 44), 64: (80, 69, 97, 99)},
    ("car", "SAR(0.2)"): {32: (9, 10, 15, 39), 64: (15, 20, 33, 99)},
}
OTHER_SIZES = [
    ("white_noise", "white noise", (200,)),
    ("sar", "SAR(0.3)", (200,)),
    ("white_noise", "white noise", (10, 12, 14)),
    ("sar", "SAR(0.1)", (10, 12, 14)),
    ("sar", "SAR(0.2)", (14, 23)),
    ("car", "CAR(0.2)", (60, 15)),
    ("sar by axis", "SAR(0.2, 0.05)", (32, 32)),
    ("bloomfield by axis", "Bloomfield(0.4, 0.2)", (24, 40)),
    ("arma", "ARMA(0.15, 0.1)", (32, 32)),
    ("white_noise", "white noise", (12, 12), 0.4),
    ("sar", "SAR(0.2)", (12, 12), 0.4),
    ("sar", "SAR(0.2)", (14, 23), 0.4, "clumped"),
    ("sar", "SAR(0.2)", (35, 35), 0.4),
    ("car", "CAR(0.2)", (35, 35), 0.4, "clumped"),
    ("arma", "ARMA(0.15, 0.1)", (24, 24), 0.4),
    ("sar", "SAR(0.3)", (200,), 0.4),
    ("sar", "SAR(0.1)", (8, 9, 10), 0.4),
]
DEBIASED = {(0.3, "scattered"): 0.199, (0.6, "scattered"): 0.199}
DEBIASED |= {(0.3, "clumped"): 0.199, (0.6, "clumped"): 0.198}
NOISES = {
    "t(3)": lambda rng, cell: rng.standard_t(3, len(cell)),
    "lognormal": lambda rng, cell: rng.lognormal(size=len(cell)),
    "t(3), wider in the north": lambda rng, cell: (
        rng.standard_t(3, len(cell)) * (1 + 2 * (cell < 150))
    ),
}


def generator(*case):
    return np.random.default_rng(zlib.crc32(repr(case).encode()))


def fields(rng, count, truth, shape, empty=0.0, gaps="scattered"):
    """Corners of a larger torus, so that they are not periodic, under one mask."""
    torus = [fft.next_fast_len(n + (24 if len(shape) < 3 else 8), real=True) for n in shape]
    angles = np.meshgrid(*(2 * np.pi * fft.fftfreq(n) for n in torus), indexing="ij")
    root = TRUTHS[truth](angles)[..., : torus[-1] // 2 + 1]
    heights = ndimage.gaussian_filter(rng.standard_normal(shape), 3 * (gaps == "clumped"))
    hidden = heights < np.quantile(heights, empty)
    for _ in range(count):
        field = fft.irfftn(root * fft.rfftn(rng.standard_normal(torus)), torus)
        yield np.where(hidden, np.nan, field[tuple(map(slice, shape))])


def statistics(null, truth, shape, empty=0.0, gaps="scattered", count=SAMPLES):
    """Each sample's statistics, and whether they reject at 5%."""
    rng = generator(null, truth, shape, empty, gaps)
    model = Model.named(null.split()[0], len(shape), "by axis" in null)
    samples = fields(rng, count, truth, shape, empty, gaps)
    return rejections(rng, (Specification.of(fit_whittle(each, model)) for each in samples), empty)


def rejections(rng, specifications, own_draws):
    """Under a mask the null law depends on the fit, so each sample is ranked among its own 19
    draws. Otherwise it barely does, and 4 draws from each sample are pooled."""
    pairs = [(s.statistics, s.draw(19 if own_draws else 4, rng)[:, :5]) for s in specifications]
    observed, null = (np.abs(each) for each in zip(*pairs, strict=True))
    critical = null.max(axis=1) if own_draws else np.quantile(null, 0.95, axis=(0, 1))
    return observed, observed > critical


def label(null, truth, shape, empty=0.0, gaps="scattered"):
    mask = f", {empty:.0%} empty, {gaps}" if empty else ""
    return f"{null} on {truth}, {' x '.join(map(str, shape))}{mask}"


def size(*case):
    return [(f"Size: {label(*case)}", 100 * statistics(*case)[1].mean(axis=0), SIZE)]


def standard_sizes(side):
    """Limit values are judged on all four nulls together, within 1 point of the target range."""
    runs = [statistics(*null, (side, side)) for null in NULLS]
    rows = [
        (f"Size: {label(*null, (side, side))}", 100 * rejected.mean(axis=0), SIZE)
        for null, (_, rejected) in zip(NULLS, runs, strict=True)
    ]
    rates = 100 * (np.vstack([observed[:, :3] for observed, _ in runs]) > LIMITS).mean(axis=0)
    targets = [(max(low - 1, 0), high + 1) for low, high in LIMIT_SIZES[side]]
    return [*rows, (f"Size by limit values (KS, CvM, smooth), {side} x {side}", rates, targets)]


def power(null, truth, side):
    count = SAMPLES * (3 if side == 32 else 1)  # Middling rates are the noisiest.
    rates = 100 * statistics(null, truth, (side, side), count=count)[1].mean(axis=0)[[0, 1, 2, 4]]
    targets = [(each - 8, min(each + 8, 100)) for each in POWERS[null, truth][side]]
    return [(f"Power (no directional): {label(null, truth, (side, side))}", rates, targets)]


def residual_size(noise):
    rng = generator(noise)
    heights = ndimage.gaussian_filter(rng.standard_normal((20, 20)), 2)
    counts = rng.poisson(np.exp(2 * stats.zscore(heights, axis=None)).clip(max=300))
    cell = np.repeat(np.arange(counts.size), counts.ravel())
    sums = (np.bincount(cell, NOISES[noise](rng, cell), counts.size) for _ in range(SAMPLES))
    means = (each.reshape(counts.shape) / np.where(counts, counts, np.nan) for each in sums)
    rejected = rejections(rng, (Specification.of_residuals(m, counts) for m in means), True)[1]
    return [(f"Size: {noise} residuals, 0-{counts.max()} a cell", 100 * rejected.mean(0), SIZE)]


def spread_and_coverage(estimates):
    value, error = np.array([(each.value, each.standard_error) for each in estimates]).T
    return value.mean(), value.std(), error.mean(), 100 * (abs(value - 0.2) < 1.96 * error).mean()


def standard_error():
    samples = fields(generator(), SAMPLES, "SAR(0.2)", (64, 64))
    figures = spread_and_coverage(fit_whittle(each, "sar").estimates()[1] for each in samples)
    targets = [(0.1983, 0.2003), (0.0049, 0.0059), (0.0053, 0.0059), (93, 98)]
    return [("SAR(0.2), 64 x 64: mean, sd, standard error, coverage", figures, targets)]


def masked_standard_error():
    samples = fields(generator(), 400, "SAR(0.2)", (35, 35), 0.4)
    estimates = (check_model(each, "sar", 49, i).estimates[1] for i, each in enumerate(samples))
    _, sd, error, coverage = spread_and_coverage(estimates)
    name = "SAR(0.2), 35 x 35, 40% empty: standard error over sd, coverage"
    return [(name, (error / sd, coverage), [(0.85, 1.15), (92, 98)])]


def debiased_mean(empty, gaps):
    samples = fields(generator(empty, gaps), 50, "SAR(0.2)", (48, 48), empty, gaps)
    mean, target = np.mean([fit_whittle(s, "sar").theta for s in samples]), DEBIASED[empty, gaps]
    name = f"Mean estimate: {label('sar', 'SAR(0.2)', (48, 48), empty, gaps)}"
    return [(name, [mean], [(target - 0.005, target + 0.005)])]


def report(name, figures, targets):
    pairs = list(zip(figures, targets, strict=True))
    met = all(low <= round(figure, 6) <= high for figure, (low, high) in pairs)
    shown = "  ".join(f"{figure:.4g} [{low:g}, {high:g}]" for figure, (low, high) in pairs)
    print(f"{'ok  ' if met else 'MISS'} {name}: {shown}", flush=True)
    return met


def main():
    print("Rates in %: Kolmogorov-Smirnov, Cramér-von Mises, smooth, directional, portmanteau")
    jobs = [partial(residual_size, noise) for noise in NOISES]
    jobs += [partial(size, *case) for case in reversed(OTHER_SIZES)]
    jobs += [partial(standard_sizes, side) for side in LIMIT_SIZES]
    jobs += [partial(power, *case, side) for case in POWERS for side in (32, 64)]
    jobs += [standard_error, masked_standard_error]
    jobs += [partial(debiased_mean, *case) for case in DEBIASED]
    with ProcessPoolExecutor(2) as pool:
        futures = [pool.submit(job) for job in jobs]
        met = [report(*row) for future in futures for row in future.result()]
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
