"""The pixels of a shape, and the light on them."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.sparse
from jaxtyping import Float

_LIGHT = np.array([-0.45, 0.6, 0.66])


class Canvas(NamedTuple):
    """What each pixel shows, whatever the values are."""

    blend: scipy.sparse.csr_array
    """From values at the samples to values at the pixels."""
    depth: Float[np.ndarray, "height width"]
    """Of the nearest surface, in pixels; −∞ where there is none."""
    light: Float[np.ndarray, "height width"]
    corner: Float[np.ndarray, " 2"]
    pixel: float

    @property
    def extent(self) -> tuple[float, float, float, float]:
        (left, bottom), (height, width) = self.corner, self.depth.shape
        return left, left + width * self.pixel, bottom, bottom + height * self.pixel

    @property
    def size(self) -> float:
        return max(self.depth.shape) * self.pixel

    def paint(self, values: np.ndarray) -> Float[np.ndarray, "height width"]:
        return (self.blend @ values).reshape(self.depth.shape)

    def shade(self, rgba: np.ndarray) -> Float[np.ndarray, "height width 4"]:
        """Darken the shadows and lift the highlights, so that dark colours show relief too."""
        light = self.light[..., None]
        rgb = rgba[..., :3] * np.minimum(light, 1)
        rgb += (1 - rgb) * np.maximum(light - 1, 0)
        return np.dstack([rgb, np.isfinite(self.depth)]).clip(0, 1)

    def shows(self, seen: Float[np.ndarray, "k 3"], slack: np.ndarray | float) -> np.ndarray:
        """Whether these projected points lie in the picture, at most `slack` behind its surface."""
        place = np.floor((seen[:, :2] - self.corner) / self.pixel)
        inside = place.clip(0, np.array(self.depth.shape[::-1]) - 1)
        front = self.depth[inside[:, 1].astype(int), inside[:, 0].astype(int)] * self.pixel
        return (place == inside).all(axis=1) & (seen[:, 2] + slack >= front)


def brightness(normals: Float[np.ndarray, "k 3"]) -> Float[np.ndarray, " k"]:
    """Of unit normals that face the viewer, lit from the upper left."""
    return 0.42 + 0.6 * np.maximum(normals @ _LIGHT, 0) + 0.12 * normals[:, 2]


def occlusion(depth: np.ndarray) -> np.ndarray:
    """Darken what lies behind its surroundings, which outlines nearer parts."""
    covered, size = np.isfinite(depth), max(depth.shape)
    filled = np.where(covered, depth, 0.0)
    total, share = (
        scipy.ndimage.gaussian_filter(layer, size / 80, truncate=2.5)
        for layer in (filled, covered.astype(np.float32))
    )
    behind = np.maximum(total / np.maximum(share, 1e-6) - filled, 0)
    return 1 - 0.4 * np.tanh(behind / (0.04 * size))
