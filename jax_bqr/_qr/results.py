"""What `qr` returns."""

from typing import NamedTuple

from jax import Array


class QRResult(NamedTuple):
    """X = QR, with QᴴBQ = I."""

    Q: Array
    R: Array


class PivotedQRResult(NamedTuple):
    """X[:, P] = QR, with QᴴBQ = I."""

    Q: Array
    R: Array
    P: Array
