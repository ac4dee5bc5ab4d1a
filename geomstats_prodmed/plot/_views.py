"""`View`: projects one factor onto a line or a plane, and outlines confidence regions there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Circle
from scipy import stats

from geomstats_prodmed._arrays import TINY, Array, Summary, to_numpy
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.factors.axes import AxisAdapter
from geomstats_prodmed.factors.base import Adapter
from geomstats_prodmed.factors.composite import CompositeAdapter
from geomstats_prodmed.factors.euclidean import EuclideanAdapter
from geomstats_prodmed.factors.frames import Frame
from geomstats_prodmed.factors.generic.borrowed import BorrowedAdapter
from geomstats_prodmed.factors.sphere import SphereAdapter
from geomstats_prodmed.factors.unit_vectors import top_vectors
from geomstats_prodmed.inference.linearization import NEAR_CUT
from geomstats_prodmed.inference.uncertainty import UnboundedError, Uncertainty
from geomstats_prodmed.inputs.converters.angles import sphere_angles
from geomstats_prodmed.inputs.tables.columns import Angle, DecInc, LatLon, Plane
from geomstats_prodmed.inputs.tables.output import Readout
from geomstats_prodmed.inputs.tables.values import in_range
from geomstats_prodmed.plot import _style as style
from geomstats_prodmed.plot._ticks import show_column, show_turns
from geomstats_prodmed.regression.solver.norms import lengths

#: The outline of a two-dimensional confidence region is built from the confidence intervals of its
#: projections onto this many directions.
_SIDES = 12
#: The outline of a confidence region is smoothed by keeping this many Fourier harmonics of its
#: radius, as a function of the angle.
_HARMONICS = 4
#: The number that stands for infinite degrees of freedom, which SciPy's F distribution does not
#: accept.
_NORMAL = 1e8
#: If the plot's centre lies beyond this latitude in degrees, a map of longitude and latitude is too
#: distorted. The sphere is then drawn as seen from above that centre.
_POLAR = 75
#: A plot axis that is a linear combination of columns is labelled with this many of its largest
#: terms.
_MOST_TERMS = 3


class TooWideError(InferenceError):
    """A confidence region cannot be drawn: it is unbounded, or covers most of a compact factor."""


@dataclass(frozen=True)
class View:
    """A map from one factor to a line or a plane, which is linear in the logs at a centre.

    Attributes
    ----------
    frame : Frame
        At the centre.
    matrix : array, shape=[1 or 2, dim]
        Maps a log's coordinates to the plot's.
    offset : array, shape=[1 or 2]
        Where the centre is drawn.
    labels : list of str
        Of the plot's axes.
    is_map : bool
        Whether points are instead drawn at their longitude and latitude.
    note : str
        The line of the title that says what a projection shows.
    net : tuple of str
        If points are drawn on an equal-area net, the names of its top and of its right side.
    """

    readout: Readout
    factor: int
    frame: Frame
    matrix: Array
    offset: Array
    labels: list[str]
    is_map: bool = False
    note: str = ""
    net: tuple[str, ...] = ()

    @classmethod
    def of(cls, readout: Readout, factor: int, centre: Array, rows: Array, of: str) -> View:
        """Return the view of a factor about a centre.

        One or two dimensions are shown whole. Of more, the view shows the plane in which the `rows`
        spread most, and `of` is the word by which its note calls that spread.
        """
        product = readout.product
        kind = readout.kinds and readout.kinds[factor]
        adapter = product.adapters[factor]
        label = product.titles[factor]
        frame = adapter.frame(centre)
        dim = adapter.dim
        inner = _unscaled(adapter)
        names = [readout.titles[k] for k in readout.entries_of(factor)]
        unit = readout.units[factor]
        suffix = ", degrees" if readout.in_degrees(factor) else ""
        if dim == 2 and (isinstance(kind, DecInc) or isinstance(inner, AxisAdapter)):
            return cls._of_net(readout, factor, frame)
        if isinstance(inner, SphereAdapter) and dim <= 2:
            return cls._of_sphere(readout, factor, frame)
        if isinstance(inner, EuclideanAdapter) and dim <= 2:
            return cls(readout, factor, frame, frame.to_tangent(np.eye(dim)), centre, names)
        coords = adapter.coords(frame, rows)
        # The plane of the plot comes from an SVD of the rows' Riemannian logs. Each log is scaled
        # to unit length, so that no outlier can dominate. Two zero vectors are appended, so that
        # even a single row gives two singular vectors.
        directions = np.hstack([coords / (lengths(coords) + TINY), np.zeros((dim, 2))])
        axes = np.linalg.svd(directions, full_matrices=False)[0][:, :2].T
        axes *= np.sign(axes[range(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
        labels = [f"{label}, direction {k + 1}{suffix}" for k in range(len(axes))]
        if isinstance(inner, EuclideanAdapter):
            labels = [f"{_combination(axis, names)}, from the centre" for axis in axes]
        elif inner.in_body_frame:
            unit = unit if kind else np.degrees(1) / getattr(adapter, "stretches", [1])[0]
            labels = [f"turn about the body's ({style.vector_text(a)}), degrees" for a in axes]
        share = np.sum((axes @ directions) ** 2) / max(np.sum(directions**2), TINY)
        note = f"2 of {dim} dimensions, with {share:.0%} of the {of}" if dim > 2 else ""
        return cls(readout, factor, frame, unit * axes, np.zeros(len(axes)), labels, note=note)

    @classmethod
    def _of_net(cls, readout: Readout, factor: int, frame: Frame) -> View:
        """Return the view that draws 3D directions or axes on an equal-area (Schmidt) net.

        `readout` gives the columns' names and units, `factor` is the index of the plotted factor,
        and `frame` is the tangent frame at the plot's centre.
        """
        kind = readout.kinds[factor] if readout.kinds else None
        if isinstance(kind, DecInc | Plane):
            sides = ("N", "E")
            hemisphere = "lower"
        else:
            x, y, z = kind.columns if kind else ("x", "y", "z")
            sides = (y, x)
            hemisphere = f"{z} ≥ 0"
        is_axial = frame.point.ndim > 1
        note = "equal-area net, " + (f"{hemisphere} hemisphere" if is_axial else "open if upwards")
        if isinstance(kind, Plane):
            note = f"poles on an {note}"
        return cls(readout, factor, frame, np.eye(2), np.zeros(2), ["", ""], note=note, net=sides)

    @classmethod
    def _of_sphere(cls, readout: Readout, factor: int, frame: Frame) -> View:
        """Return the view that draws a circle as a line of angles, or a sphere as a map.

        `readout` gives the columns' names and units, and `factor` is the index of the plotted
        factor. `frame` is the tangent frame at the plot's centre. Near a pole, a sphere is drawn in
        that tangent plane instead of by longitude and latitude.
        """
        kind = readout.kinds and readout.kinds[factor]
        label = readout.product.titles[factor]
        centre = frame.point
        east = np.arctan2(frame.point[1], frame.point[0])
        axes = np.array([[-np.sin(east), np.cos(east), 0]])
        axes = np.vstack([axes, np.cross(centre, axes)]) if len(centre) == 3 else axes[:, :2]
        coords = frame.to_coords(axes)
        east = np.degrees(east)
        matrix = np.degrees(coords / (coords**2).sum(axis=1, keepdims=True))
        if isinstance(kind, Angle):
            turn = kind.turn / 360
            value = in_range(east * turn, kind.turn, readout.styles.get(kind.column, {}))
            name = f"{kind.column}, degrees" if turn == 1 else kind.column
            return cls(readout, factor, frame, matrix * turn, np.array([value]), [name])
        if len(centre) == 2:
            return cls(readout, factor, frame, matrix, np.array([east]), [f"{label}, degrees"])
        north = np.degrees(np.arcsin(centre[2]))
        names = ["longitude", "latitude"]
        if isinstance(kind, LatLon):
            names = [kind.longitude, kind.latitude]
            east = in_range(east, 360, readout.styles.get(kind.longitude, {}))
        if abs(north) <= _POLAR:
            labels = [f"{name}, degrees" for name in names]
            return cls(readout, factor, frame, matrix, np.array([east, north]), labels, True)
        labels = [f"offset to the {side}, degrees" for side in ("east", "north")]
        note = f"seen from above {names[1]} {north:.1f}°, {names[0]} {east:.1f}°"
        return cls(readout, factor, frame, matrix, np.zeros(2), labels, note=note)

    @classmethod
    def of_landmarks(cls, readout: Readout, factor: int, centre: Array) -> list[View]:
        """Return a view of each landmark of a shape, in its first two coordinates."""
        frame = readout.product.adapters[factor].frame(centre)
        moves = frame.to_tangent(np.eye(readout.product.dims[factor])).transpose(1, 2, 0)
        labels = [f"{axis}, in the median's size" for axis in "xy"]
        return [
            cls(readout, factor, frame, own[:2], spot[:2], labels, note="aligned landmarks")
            for own, spot in zip(moves, centre, strict=True)
        ]

    def _on_net(self, vectors: Array) -> Array:
        """Project unit vectors by Lambert's equal-area map, each hemisphere onto the unit disk."""
        flat = vectors.T[:2] / np.sqrt(1 + np.abs(vectors[:, 2]))
        return flat[::-1] if self.net[0] == "N" else flat

    def _pieces(self, outline: Array) -> Array:
        """Project a closed curve of directions or axes onto the equal-area disk, shape=[2, m].

        `outline` holds the curve's points. A curve that crosses the equator, which is the disk's
        rim, gives one piece for each hemisphere. A column of NaN separates the pieces.
        """
        is_axial = outline.ndim > 2
        if is_axial:
            outline = outline @ top_vectors(self.frame.point[None])[0]
            outline /= lengths(outline.T)[:, None]
        rim = outline * [1, 1, 0] / (lengths(outline.T[:2])[:, None] + TINY)
        pieces = []
        for side in 1, -1:
            own = side * outline[:, 2:] > 0
            if own.any():
                piece = self._on_net(np.where(own, outline, rim) * (side if is_axial else 1))
                pieces += [np.full((2, 1), np.nan), piece]
        return np.hstack(pieces[1:] or [self._on_net(rim)])

    def upwards(self, points: Array) -> Array:
        """Flag the points that a net shows in its upper hemisphere, which axes never are."""
        return points[:, 2] < 0 if self.net and points.ndim == 2 else np.zeros(len(points), bool)

    def scatter(self, ax: Axes, rows: Array, colour: str | None = None) -> None:
        """Draw rows. On a net, those of the upper hemisphere are open."""
        if not self.net:
            style.scatter(ax, self(rows))
            return
        upper = self.upwards(rows)
        edge = to_rgba(colour or style.BLUE, 0.4 if colour else 0.7)
        size = 14 / max(len(rows) / 200, 1) ** 0.5
        for chosen, face, name in (~upper, edge, "data"), (upper, "none", "data, upwards"):
            if chosen.any():
                look: dict[str, Any] = {
                    "s": size,
                    "facecolors": face,
                    "edgecolors": edge,
                    "linewidths": 0.7,
                    # The low z-order keeps confidence regions and medians on top of the rows.
                    "zorder": 0.8,
                }
                ax.scatter(*self(rows[chosen]), label=None if colour else name, **look)

    def _linear(self, rows: Array) -> Array:
        """Project the rows' Riemannian logs at the view's centre onto the plot's axes.

        The result has shape [1 or 2, n].
        """
        return self.matrix @ self.readout.product.adapters[self.factor].coords(self.frame, rows)

    def _drawn(self, linear: Array) -> Array:
        """Convert tangent vectors at the plot's central point to positions in the plot.

        `linear`, shape=[1 or 2, n], holds the vectors' components along the plot's axes. For a
        longitude-latitude map or an equal-area net, the vectors are taken to the manifold by the
        exponential map and then projected. Otherwise the central point's position is added to them.
        """
        if self.net:
            return self._pieces(self.frame.exp(linear.T))
        if not self.is_map:
            return linear + self.offset[:, None]
        points = self.frame.exp(np.linalg.solve(self.matrix, linear).T)
        north, east = np.degrees(sphere_angles(points))
        return np.array([self.offset[0] + (east - self.offset[0] + 180) % 360 - 180, north])

    def __call__(self, rows: Array) -> Array:
        """Return where points of the factor are drawn, shape=[1 or 2, n]."""
        if not self.net:
            return self._drawn(self._linear(rows))
        vectors = rows if rows.ndim == 2 else top_vectors(rows)
        return self._on_net(np.where((rows.ndim > 2) & (vectors[:, 2:] < 0), -vectors, vectors))

    def region(self, median: Uncertainty, level: float) -> Array:
        """Return the ends of an interval, shape=[1, 2], or a region's boundary, shape=[2, m].

        A region is outlined by intervals in many directions. It is Wald's ellipse instead for a
        landmark, where that would take minutes, and for a factor whose entries share one
        covariance.
        """
        product = self.readout.product
        own = median.chart.frames[self.factor]
        spot = self._linear(own.point[None])
        block = product.blocks[self.factor]

        def coordinates(point: Array) -> Array:
            part = product.layout.split(to_numpy(point))[self.factor]
            return (self._linear(part[None]) - spot)[:, 0]

        if len(spot) == 1:
            return self._drawn(spot + _finite_limits(median, coordinates, level))
        near_cut = NEAR_CUT * product.adapters[self.factor].injectivity_radius
        if 0 < near_cut < np.inf and median.radius(self.factor, level) > near_cut:
            raise TooWideError
        # A result that an earlier release pickled may give its covariance in another tangent basis
        # than the current one. So its basis vectors are expressed in the current basis.
        plain = product.adapters[self.factor].frame(own.point)
        axes = plain.to_coords(own.to_tangent(np.eye(self.matrix.shape[1])))
        shown = self.matrix @ plain.transport(axes, self.frame).T
        try:
            shared = median.shared_covariance(self.factor, level)
        except UnboundedError:
            raise TooWideError from None
        whole = median.covariance[block, block] if shared is None else shared
        covariance = shown @ whole @ shown.T
        is_ellipse = shared is not None or product.adapters[self.factor].noun == "shape"
        probed = None if is_ellipse else coordinates
        return self._drawn(spot + _outline(median, probed, covariance, level))

    def dress(self, ax: Axes) -> None:
        """Set the aspect ratio and the ticks of axes that show this view."""
        kind = self.readout.kinds and self.readout.kinds[self.factor]
        if self.net:
            ax.add_patch(Circle((0, 0), 1, fill=False, edgecolor=style.GREY, linewidth=0.8))
            for plunge in 30, 60:
                radius = np.sqrt(1 - np.sin(np.radians(plunge)))
                ax.add_patch(Circle((0, 0), radius, fill=False, edgecolor="0.85", zorder=0))
            for place, name in zip([(0, 1.06), (1.06, 0)], self.net, strict=True):
                ax.annotate(name, place, ha="left" if place[0] else "center", parse_math=False)
            ax.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect=1)
            ax.set_axis_off()
            return
        if len(self.offset) == 1:
            show_column(ax.xaxis, self.readout, kind and kind.columns[0])
            return
        ax.set_aspect(1 / np.cos(np.radians(self.offset[1])) if self.is_map else 1, "datalim")
        if self.is_map:
            used = self.readout.styles.get(kind.longitude, {}) if isinstance(kind, LatLon) else {}
            show_turns(ax.xaxis, 360, used)
            ax.yaxis.set_major_formatter(_latitude_text)
        elif kind and self.offset.any():
            for axis, column in zip((ax.xaxis, ax.yaxis), kind.columns, strict=True):
                show_column(axis, self.readout, column)


def _latitude_text(latitude: float, _: object) -> str:
    """Format a latitude as a tick label, which is empty beyond ±90°."""
    return f"{latitude:.6g}".replace("-", "−") if abs(latitude) <= 90 else ""


def fill(ax: Axes, outline: Array, label: str = "", **look: Any) -> None:
    """Fill a region, whose pieces have NaN between them. Only the first piece is labelled."""
    for k, piece in enumerate(np.split(outline, np.flatnonzero(np.isnan(outline[0])), axis=1)):
        ax.fill(*piece[:, k:], label="" if k else label, **look)


def views_of(readout: Readout, factor: int, centre: Array, rows: Array, of: str) -> list[View]:
    """Return `View.of`, or for a shape the views of its landmarks."""
    if readout.product.adapters[factor].noun == "shape" and centre.shape[1] > 1:
        return View.of_landmarks(readout, factor, centre)
    return [View.of(readout, factor, centre, rows, of)]


def _unscaled(adapter: Adapter) -> Adapter:
    """Return the object that implements a factor's geometry, without any wrappers.

    Its class tells which manifold the factor is. The wrappers that are removed scale the metric, or
    compute with geomstats' exp and log.
    """
    if isinstance(adapter, CompositeAdapter) and len(adapter.parts) == 1:
        adapter = adapter.parts[0]
    return adapter.tuned if isinstance(adapter, BorrowedAdapter) else adapter


def _combination(axis: Array, names: list[str]) -> str:
    """Format a vector as a linear combination of named columns, such as "0.80 x − 0.60 y".

    `axis` is the vector, with a coefficient for each of the `names`.
    """
    largest = np.argsort(-np.abs(axis))[:_MOST_TERMS]
    terms = [f"{'−' if axis[k] < 0 else '+'} {abs(axis[k]):.2f} {names[k]}" for k in largest]
    if len(axis) > _MOST_TERMS:
        terms.append("+ …")
    return " ".join(terms).removeprefix("+ ")


def _finite_limits(median: Uncertainty, function: Summary, level: float) -> tuple[float, float]:
    """Return the confidence limits of `function` of the median, if both are finite.

    Otherwise raise `TooWideError`. `median` is the estimate with its sampling uncertainty.
    """
    effect = median.interval(function, level)
    if np.isinf([effect.low, effect.high]).any():
        raise TooWideError
    return effect.low, effect.high


def _outline(
    median: Uncertainty,
    coordinates: Callable[[Array], Array] | None,
    covariance: Array,
    level: float,
) -> Array:
    """Return the boundary of a two-dimensional confidence region, shape=[2, 200].

    `median` is the estimate with its sampling uncertainty. `coordinates` maps a point of the
    manifold to the plot's plane, where the estimate lies at 0 and has the given `covariance`. The
    boundary is built from confidence intervals for projections in many directions. If `coordinates`
    is None, it is Wald's ellipse instead.
    """
    # The two-dimensional region is outlined by confidence intervals for its projections onto lines.
    # Their level is raised as in Scheffé's method, so that they hold for all lines at once.
    df = min(median.dependence.df, _NORMAL)
    level = stats.f.cdf(stats.f.ppf(level, 2, max(df - 1, 1)) * 2 * df / max(df - 1, 1), 1, df)
    # The confidence region is outlined by intervals in many directions. Those are evenly spaced
    # after whitening by the covariance, so that even a very thin region is outlined well.
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(variances, 0))
    angles = np.arange(2 * _SIDES) * np.pi / _SIDES
    fine = np.linspace(0, 2 * np.pi, 200)
    rays = np.array([np.cos(fine), np.sin(fine)])
    if coordinates is None:
        return root @ rays * np.sqrt(stats.f.ppf(level, 1, df))
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    probes = normals[:_SIDES] @ np.linalg.pinv(root)

    def shadow(probe: Array) -> tuple[float, float]:
        return _finite_limits(median, lambda point: probe @ coordinates(point), level)

    ends = [*map(shadow, probes)]
    extents = np.maximum([high for _, high in ends] + [-low for low, _ in ends], 0)
    cosines = normals @ rays
    ray_lengths = np.divide(
        extents[:, None], cosines, out=np.full_like(cosines, np.inf), where=cosines > 1e-9
    )
    radii = ray_lengths.min(axis=0)
    if np.isfinite(radii).all():
        # The confidence intervals in all directions bound a polygon. Its corners are rounded off by
        # keeping only the first Fourier harmonics of its radius, as a function of the angle.
        smooth = np.fft.irfft(np.fft.rfft(radii[:-1])[: _HARMONICS + 1], len(fine) - 1)
        radii = np.maximum(np.r_[smooth, smooth[0]], 0)
    return root @ (rays * radii)
