"""The solver that trains each algorithm."""

from grabi.trainer.algorithms.als import ALSSolver
from grabi.trainer.algorithms.base import Solver
from grabi.trainer.algorithms.ials import IALSSolver
from grabi.trainer.algorithms.nmf import NMFSolver
from grabi.trainer.algorithms.sgd import SGDSolver
from grabi.trainer.algorithms.softmax import SoftmaxSolver
from grabi.trainer.algorithms.svd import SVDSolver

SOLVERS: dict[str, type[Solver]] = {
    "als": ALSSolver,
    "ials": IALSSolver,
    "sgd": SGDSolver,
    "softmax": SoftmaxSolver,
    "nmf": NMFSolver,
    "svd": SVDSolver,
}
