"""The kinds of space in which an equation with constant coefficients can be projected."""

from hpclr.krylov.basis import Basis
from hpclr.krylov.space import KrylovSpace
from hpclr.krylov.structure.basis import StructureBasis
from hpclr.krylov.structure.space import StructureSpace

AnyBasis = Basis | StructureBasis
AnySpace = KrylovSpace | StructureSpace
