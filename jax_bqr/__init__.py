"""Householder QR in a B inner product, for JAX."""

from jax_bqr._covariances.autoregressive import AR1
from jax_bqr._covariances.low_rank import CompoundSymmetry, DiagonalPlusLowRank, RandomIntercept
from jax_bqr._covariances.random_effects import RandomEffects
from jax_bqr._eigen.krylov import KrylovResult, arnoldi, lanczos
from jax_bqr._eigen.lobpcg import LobpcgResult, lobpcg
from jax_bqr._estimation.covariance_fit import CovarianceFit, fit_covariance
from jax_bqr._least_squares.lstsq import LstsqResult, lstsq
from jax_bqr._operators.forms import BlockMatvec
from jax_bqr._qr.api import initial_basis, qr
from jax_bqr._qr.diagnose import Diagnosis, diagnose
from jax_bqr._qr.extension import ExtendResult, extend
from jax_bqr._qr.growing import GrowingQR
from jax_bqr._qr.methods import Blocked, LeftLooking, RightLooking
from jax_bqr._qr.results import PivotedQRResult, QRResult
from jax_bqr._qr.svd import SVDResult, svd
from jax_bqr._qr.trees import tree_qr
from jax_bqr._regression.gls import gls
from jax_bqr._regression.inference import HypothesisTest, Prediction
from jax_bqr._regression.result import GLSResult
from jax_bqr._stored import adopt as _adopt

__version__ = "0.2.0"

__all__ = [
    "AR1",
    "BlockMatvec",
    "Blocked",
    "CompoundSymmetry",
    "CovarianceFit",
    "Diagnosis",
    "DiagonalPlusLowRank",
    "ExtendResult",
    "GLSResult",
    "GrowingQR",
    "HypothesisTest",
    "KrylovResult",
    "LeftLooking",
    "LobpcgResult",
    "LstsqResult",
    "PivotedQRResult",
    "Prediction",
    "QRResult",
    "RandomEffects",
    "RandomIntercept",
    "RightLooking",
    "SVDResult",
    "arnoldi",
    "diagnose",
    "extend",
    "fit_covariance",
    "gls",
    "initial_basis",
    "lanczos",
    "lobpcg",
    "lstsq",
    "qr",
    "svd",
    "tree_qr",
]

_adopt(globals()[name] for name in __all__)
