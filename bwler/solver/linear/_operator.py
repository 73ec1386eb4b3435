"""All that a linear solver needs to know of its problem."""

import math
from abc import ABC, abstractmethod

import torch
from scipy import sparse
from torch import Tensor


class Operator(ABC):
    """A linear map A from unknowns `(..., fields, size)` to rows `(..., rows)`, square or not."""

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """Gives A x."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Gives Aᵀ y."""

    @abstractmethod
    def zeros(self) -> Tensor:
        """Gives unknowns that are all zero."""

    @abstractmethod
    def restricted(self, x: Tensor) -> Tensor:
        """Gives x with zeros in the entries that are no unknowns."""

    @abstractmethod
    def norm(self, x: Tensor) -> float:
        """Gives the size by which a change of the unknowns is judged."""

    @property
    @abstractmethod
    def seconds(self) -> float:
        """The modelled time of a product with it and one with its transpose."""

    def matrix(self) -> sparse.csc_array:
        """Writes it out, with a column for each entry of the unknowns, used or not.

        That takes one product a column, so it suits trials of a solver on small problems.
        """
        zeros = self.zeros()
        count = math.prod(zeros.shape)
        columns = []
        for indices in torch.arange(count, device=zeros.device).split(math.isqrt(count)):
            unit_vectors = (
                torch.nn.functional.one_hot(indices, count).to(zeros).unflatten(1, zeros.shape)
            )
            columns.append(
                sparse.csc_array(self.apply(self.restricted(unit_vectors)).cpu().numpy().T)
            )
        return sparse.hstack(columns, "csc")
