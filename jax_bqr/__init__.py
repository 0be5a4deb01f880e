"""Householder QR in a B inner product, for JAX."""

from jax_bqr._covariances.arma import ARMA
from jax_bqr._covariances.autoregressive import AR1
from jax_bqr._covariances.compound_symmetry import CompoundSymmetry
from jax_bqr._covariances.custom import CustomCovariance
from jax_bqr._covariances.kinship import Kinship
from jax_bqr._covariances.kronecker import Kronecker
from jax_bqr._covariances.low_rank import DiagonalPlusLowRank
from jax_bqr._covariances.random_effects import RandomEffects
from jax_bqr._covariances.random_intercept import RandomIntercept
from jax_bqr._covariances.variance_components import VarianceComponents
from jax_bqr._eigen.eigsh import EigshResult, eigsh
from jax_bqr._eigen.krylov import KrylovResult, arnoldi, lanczos
from jax_bqr._eigen.lobpcg import LobpcgResult, lobpcg
from jax_bqr._estimation.covariance_fit import fit_covariance
from jax_bqr._estimation.result import CovarianceFit
from jax_bqr._formula.api import compare, fit_formula
from jax_bqr._formula.result import FormulaFit
from jax_bqr._least_squares.lstsq import LstsqResult, lstsq
from jax_bqr._operators.forms import BlockMatvec
from jax_bqr._operators.inexact import Inexact
from jax_bqr._qr.api import initial_basis, qr
from jax_bqr._qr.diagnose import Diagnosis, diagnose
from jax_bqr._qr.extension import ExtendResult, extend
from jax_bqr._qr.growing import GrowingQR
from jax_bqr._qr.methods import Blocked, LeftLooking, RightLooking
from jax_bqr._qr.polar import PolarResult, polar
from jax_bqr._qr.results import PivotedQRResult, QRResult
from jax_bqr._qr.svd import SVDResult, svd
from jax_bqr._qr.trees import tree_qr
from jax_bqr._regression.gls import gls
from jax_bqr._regression.inference import HypothesisTest, Prediction
from jax_bqr._regression.result import GLSResult
from jax_bqr._regression.screen import ScreenResult, screen
from jax_bqr._stored import adopt as _adopt

__version__ = "0.4.0"

__all__ = [
    "AR1",
    "ARMA",
    "BlockMatvec",
    "Blocked",
    "CompoundSymmetry",
    "CovarianceFit",
    "CustomCovariance",
    "Diagnosis",
    "DiagonalPlusLowRank",
    "EigshResult",
    "ExtendResult",
    "FormulaFit",
    "GLSResult",
    "GrowingQR",
    "HypothesisTest",
    "Inexact",
    "Kinship",
    "Kronecker",
    "KrylovResult",
    "LeftLooking",
    "LobpcgResult",
    "LstsqResult",
    "PivotedQRResult",
    "PolarResult",
    "Prediction",
    "QRResult",
    "RandomEffects",
    "RandomIntercept",
    "RightLooking",
    "SVDResult",
    "ScreenResult",
    "VarianceComponents",
    "arnoldi",
    "compare",
    "diagnose",
    "eigsh",
    "extend",
    "fit_covariance",
    "fit_formula",
    "gls",
    "initial_basis",
    "lanczos",
    "lobpcg",
    "lstsq",
    "polar",
    "qr",
    "screen",
    "svd",
    "tree_qr",
]

_adopt(globals()[name] for name in __all__)
