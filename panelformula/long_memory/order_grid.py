"""The Gram curves of series that are all differenced by the same order, from few filter passes."""

from __future__ import annotations

import numpy as np

from panelformula.long_memory.arfima import filter_backwards, first_differences, lagged
from panelformula.long_memory.chebyshev import GramCurves, Nodes
from panelformula.numerics.arrays import Booleans, Floats, blocks
from panelformula.numerics.filter_bank import FilterBank
from panelformula.numerics.fractional import Filter, fractional_weights
from panelformula.numerics.interval_search import Bounds
from panelformula.numerics.unit_regressions import CACHED

# A combination of series whose squares are below this share of its parts' has lost too many digits.
_CANCELLATION = 1e-6


class OrderGrid:
    """The filters at the nodes of an interval, for series that are differenced ``base`` times.

    The Gram matrices are those of the filtered series and of their first ``lags`` lags.
    """

    def __init__(self, bounds: Bounds, length: int, base: float, lags: int) -> None:
        self._nodes, self._lags = Nodes.on_whole_orders(bounds, length), lags
        # An order higher by one is a first difference away, so every second piece needs no
        # filter. Differencing more than once would cost a long series too many digits.
        step = 2 if self._nodes.piece_width == 1 else 1
        self._banks = {
            piece: FilterBank(fractional_weights(self._nodes.orders[piece] - base, length))
            for piece in range(0, len(self._nodes.orders), step)
        }

    def curves(self, series: Floats, mask: Booleans) -> GramCurves:
        """Return the curves of (S, N, L) series, summed over ``mask``."""
        (pieces, terms), size = self._nodes.orders.shape, len(series) * (self._lags + 1)
        coefficients = np.empty((len(mask), size, size, pieces, terms))
        for units in blocks(len(mask), terms * size * mask.shape[1], budget=2**18):
            filtered, inside = series[:, units], mask[units]
            for piece in range(pieces):
                bank = self._banks.get(piece)
                filtered = bank.apply(series[:, units]) if bank else first_differences(filtered)
                columns = self._with_lags(filtered)
                columns = columns if inside.all() else columns * inside
                coefficients[units, :, :, piece] = self._nodes.interpolate(columns)
        return GramCurves(self._nodes.bounds, coefficients)

    def combined(
        self, known: GramCurves, own: Floats, common: Floats, mixing: Floats
    ) -> GramCurves:
        """Return the curves of combinations of series in a balanced panel, without filtering it.

        ``known`` are the curves of the (S, N, L) series ``own``. All units share the (m, L) series
        ``common``, and ``mixing``, (N, S + m, J), holds each unit's weights on both.
        """
        (n_own, n_units, length), n_lags = own.shape, self._lags + 1
        among, reaching = self._common_coefficients(common)
        size, width, nodes = n_lags * mixing.shape[1], n_lags * mixing.shape[2], among.shape[-2:]
        coefficients = np.empty((n_units, width, width, *nodes))
        is_lost = np.empty(n_units, dtype=bool)
        for units in blocks(n_units, size**2 * self._nodes.orders.size, CACHED):
            count = len(mixing[units])
            cross = own[:, units].reshape(-1, length) @ reaching.reshape(length, -1)
            cross = np.moveaxis(cross.reshape(n_own, count, *reaching.shape[1:]), 0, 2)
            # The axes are the unit, a lag and a series, another lag and series, and the nodes.
            grams = np.empty((count, *2 * (n_lags, mixing.shape[1]), *nodes))
            shape = (count, *2 * (n_lags, n_own), *nodes)
            grams[:, :, :n_own, :, :n_own] = known.coefficients[units].reshape(shape)
            grams[:, :, :n_own, :, n_own:] = cross
            grams[:, :, n_own:, :, :n_own] = cross.transpose(0, 3, 4, 1, 2, 5, 6)
            grams[:, :, n_own:, :, n_own:] = among
            grams = grams.reshape(count, size, size, *nodes)

            weights = np.einsum("ab,nij->najbi", np.eye(n_lags), mixing[units])
            weights = weights.reshape(count, width, size)
            half = (weights @ grams.reshape(count, size, -1)).reshape(count, width, size, -1)
            coefficients[units] = (weights[:, None] @ half).reshape(count, width, width, *nodes)
            # The first coefficient of a piece is the mean over its nodes.
            parts = weights**2 @ np.einsum("niip->nip", grams[..., 0])
            left = np.einsum("niip->nip", coefficients[units, ..., 0])
            is_lost[units] = (left < _CANCELLATION * parts).any(axis=(1, 2))
        if is_lost.any():
            series = np.einsum("int,nij->jnt", own[:, is_lost], mixing[is_lost, :n_own])
            series += np.einsum("it,nij->jnt", common, mixing[is_lost, n_own:])
            coefficients[is_lost] = self.curves(
                series, np.ones(series.shape[1:], bool)
            ).coefficients
        return GramCurves(self._nodes.bounds, coefficients)

    def _common_coefficients(self, common: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients of the common series' Gram matrix, and of W_a'W_b c.

        W_a filters and lags a times. The cross-product of W_a z with W_b c is z'(W_a'W_b c), so
        the second result spares filtering z. Their axes end with the pieces and terms.
        """
        n_lags, among, reaching = self._lags + 1, [], []
        weights = self._banks[0].weights
        for piece in range(len(self._nodes.orders)):
            bank = self._banks.get(piece)
            weights = bank.weights if bank else first_differences(weights)
            columns = self._with_lags(Filter(common).convolve(weights[:, None]))
            among.append(self._nodes.interpolate(columns[:, :, None])[0])
            delayed = np.stack([lagged(weights, lag) for lag in range(n_lags)], axis=1)
            back = filter_backwards(columns[:, None], delayed[:, :, None])
            reaching.append(
                np.tensordot(np.moveaxis(back, 3, 1), self._nodes.to_coefficients, (0, 1))
            )
        shape = (n_lags, len(common), *self._nodes.orders.shape)
        return (
            np.stack(among, axis=-2).reshape(*shape[:2], *shape),
            np.stack(reaching, axis=-2).reshape(common.shape[1], n_lags, *shape),
        )

    def _with_lags(self, filtered: Floats) -> Floats:
        """Append the lags of (G, S, ..., L) series on their second axis."""
        if not self._lags:
            return filtered
        return np.concatenate([lagged(filtered, lag) for lag in range(self._lags + 1)], axis=1)
