"""Ridge regression from many features to the shares of the classes, for cells that may each hold several."""

import numpy as np


class Ridge:
    """Fits any targets to any weighting of these `rows`, through their kernel, which is computed once."""

    def __init__(self, rows: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> None:
        self._mean, self._deviation = mean, deviation * np.sqrt(rows.shape[1], dtype=np.float32)
        self._rows = (rows - mean) / self._deviation
        self._kernel = self._rows @ self._rows.T

    def fit(self, targets: np.ndarray, weights: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the offset that map features to targets. Rows of weight 0 are left out."""
        from scipy.linalg import cho_factor, cho_solve

        kept = np.flatnonzero(weights)
        shares, kernel, targets = weights[kept] / weights.sum(), self._kernel[np.ix_(kept, kept)], targets[kept]
        centre, roots = kernel @ shares, np.sqrt(shares)[:, None]
        system = (kernel - centre - centre[:, None] + shares @ centre) * roots * roots.T + penalty * np.eye(len(kept))
        duals = roots * cho_solve(cho_factor(system), roots * (targets - shares @ targets))
        matrix = self._rows[kept].T @ duals.astype(np.float32)  # the duals sum to 0, so the rows need no centring
        offset = shares @ targets - shares @ self._rows[kept] @ matrix
        matrix = matrix / self._deviation[:, None]
        return matrix, offset - self._mean @ matrix
