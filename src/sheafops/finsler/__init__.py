"""The Finsler Laplacian on point clouds (Roddenberry and Baraniuk, 2026), composed from sheaves."""

from sheafops.finsler import manifolds
from sheafops.finsler._connection import connection_sheaf
from sheafops.finsler._laplacians import energy, gradient, laplacian, stable_laplacian
from sheafops.finsler._sheaves import sheaves, stencil
from sheafops.finsler.learning._fit import fit
from sheafops.finsler.learning._network import Network
from sheafops.finsler.norms._learnable import Learnable, NeuralNorm
from sheafops.finsler.norms._norm import Norm
from sheafops.finsler.norms._norms import Euclidean, Lp, Randers, Riemannian
from sheafops.finsler.travel._distance import distance
from sheafops.geometry import Mesh, PointCloud

__all__ = [
    "Euclidean",
    "Learnable",
    "Lp",
    "Mesh",
    "Network",
    "NeuralNorm",
    "Norm",
    "PointCloud",
    "Randers",
    "Riemannian",
    "connection_sheaf",
    "distance",
    "energy",
    "fit",
    "gradient",
    "laplacian",
    "manifolds",
    "sheaves",
    "stable_laplacian",
    "stencil",
]
