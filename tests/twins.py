"""The flow and its parts in plain NumPy and float64, written from the formulas. The tuned kernels must agree."""

import functools
import itertools

import numpy as np
from scipy.ndimage import gaussian_filter, shift, uniform_filter


def softmax(scores):
    weights = np.exp(scores - scores.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def entropy(w):
    return -(w * np.log(w)).sum(axis=1).mean() / np.log(w.shape[1])


def euler_step(w, averaged, h):
    w = w * np.exp(h * softmax(averaged))
    return np.maximum(w / w.sum(axis=1, keepdims=True), 1e-10)


def squared_distances(points, centres):
    return np.stack([np.square(points - centre).sum(axis=1) for centre in centres], axis=1)


def k_center(points, c):
    chosen = [np.square(points - points.mean(axis=0)).sum(axis=1).argmax()]
    while len(chosen) < c:
        chosen.append(squared_distances(points, points[chosen]).min(axis=1).argmax())
    return points[chosen]


def matrix_power(symmetric, power):
    values, vectors = np.linalg.eigh(symmetric)
    return (vectors * values**power) @ vectors.T


def normaliser(w, s):
    """γ_s(W)⁻¹, through the geodesic from C(W) to WᵀW."""
    root = np.diag(np.sqrt(w.sum(axis=0)))
    inverse_root = np.linalg.inv(root)
    return np.linalg.inv(root @ matrix_power(inverse_root @ w.T @ w @ inverse_root, s) @ root)


def self_assignment(w, s):
    """A_s(W)."""
    return w @ normaliser(w, s) @ w.T


def window_matrix(mask, offsets, weight=lambda here, there: 1.0):
    """Ω as a dense matrix over the valid pixels; `weight` gets two positions."""
    rows = {place: row for row, place in enumerate(map(tuple, np.argwhere(mask)))}
    omega = np.zeros((len(rows), len(rows)))
    for here, offset in itertools.product(rows, offsets):
        if (there := tuple(np.add(here, offset))) in rows:
            omega[rows[here], rows[there]] = weight(here, there)
    return omega / omega.sum(axis=1, keepdims=True)


def box_offsets(radii):
    return list(itertools.product(*(range(-radius, radius + 1) for radius in radii)))


def paper_flow(image, c, neigh, landmarks=100, seed=0):
    """The labels and the step count of the published scheme at s = 1, for an 8-bit colour image."""
    shape, features = image.shape[:2], image.reshape(-1, 3) / 255
    picked = features[np.random.default_rng(seed).choice(len(features), landmarks, replace=False)]
    values, vectors = np.linalg.eigh(np.exp(-squared_distances(picked, picked) / 0.1))
    kept = values > 1e-6 * values[-1]
    z = np.exp(-squared_distances(features, picked) / 0.1) @ (vectors[:, kept] / np.sqrt(values[kept]))
    inside = uniform_filter(np.ones(shape), neigh, mode="constant").reshape(-1, 1)
    w = softmax(-0.01 * np.sqrt(squared_distances(features, k_center(features, c))))
    steps = 0
    while entropy(w) >= 1e-3:
        inverse, sketched = np.linalg.pinv(w.T @ w, rcond=1e-13, hermitian=True), z.T @ w
        gradient = 2 * (z @ (sketched @ inverse) - w @ (inverse @ sketched.T @ sketched @ inverse))
        scores = (np.log(w) + gradient / 0.1).reshape(*shape, c)
        w = euler_step(w, uniform_filter(scores, (neigh, neigh, 1), mode="constant").reshape(-1, c) / inside, 0.1)
        steps += 1
    return w.argmax(axis=1).reshape(shape), steps


def paper_states(image, c, neigh, s, steps):
    """W after each step of the published scheme, with the exact kernel. The gradient is that of tr(K A_s(W)), taken by
    finite differences, so that it shares no algebra with the package."""
    features = image.reshape(-1, 3) / 255
    k = np.exp(-squared_distances(features, features) / 0.1)
    omega = window_matrix(np.ones(image.shape[:2], bool), box_offsets([neigh // 2] * 2))
    w = softmax(-0.01 * np.sqrt(squared_distances(features, k_center(features, c))))
    for _ in range(steps):
        nudges = 1e-6 * np.eye(w.size).reshape(-1, *w.shape)
        rises = [np.vdot(k, self_assignment(w + nudge, s) - self_assignment(w - nudge, s)) for nudge in nudges]
        w = euler_step(w, omega @ (np.log(w) + np.reshape(rises, w.shape) / 2e-6 / 0.1), 0.1)
        yield w


def closing(plane, valid, radii):
    """The least, over the boxes that hold a pixel, of the greatest valid value in the box."""
    width = [2 * radius + 1 for radius in radii]
    padded = np.pad(np.where(valid, plane, -np.inf), [(2 * r, 2 * r) for r in radii], constant_values=-np.inf)
    axes = tuple(range(-plane.ndim, 0))
    greatest = np.lib.stride_tricks.sliding_window_view(padded, width).max(axis=axes)
    return np.lib.stride_tricks.sliding_window_view(greatest, width).min(axis=axes)


def mean_at(plane, valid, offsets):
    """The mean of the valid pixels at these offsets from each pixel; 0 where there are none."""
    means = np.zeros(plane.shape)
    for place in np.ndindex(plane.shape):
        others = place + offsets
        others = others[((others >= 0) & (others < plane.shape)).all(axis=1)]
        values = plane[*others.T][valid[*others.T]]
        means[place] = values.mean() if len(values) else 0
    return means


def texture(values, valid):
    """The descriptor's planes at every pixel, for at most three channels."""

    def average(plane, known, sigma=8):
        blur = functools.partial(gaussian_filter, sigma=sigma, mode="constant", radius=round(2.5 * sigma))
        sums, weights = blur(plane * known), blur(1.0 * known)
        return sums / weights.clip(min=1e-300)

    colours, axes = np.moveaxis(values, -1, 0).astype(float), np.eye(valid.ndim, dtype=int)
    directions = [*axes, *(one + sign * other for one, other in itertools.combinations(axes, 2) for sign in (1, -1))]
    planes = [6 * average(colour, valid) for colour in colours]
    planes += [2 * average(np.maximum(1 - abs(7 * colours.mean(0) - centre), 0), valid) for centre in range(8)]
    for blur, step in [(0, 1), (1, 2), (2, 4)][: 5 - valid.ndim]:
        blurred, bulge = np.stack([valid, *(average(colour, valid, blur) for colour in colours)]), 0
        for direction in directions:
            ahead, behind = (shift(blurred, [0, *by * direction], order=0) for by in (step, -step))
            known = blurred[0] * ahead[0] * behind[0]
            slope, curvature = (ahead - behind)[1:], (ahead + behind - 2 * blurred)[1:]
            planes += [average(np.log1p(255 * np.sqrt(np.square(one).mean(0))), known) for one in (slope, curvature)]
            bulge = bulge + known * curvature.mean(0)
        planes.append(average(2 * np.tanh(255 * bulge / 16), valid))
    return np.stack(planes)
