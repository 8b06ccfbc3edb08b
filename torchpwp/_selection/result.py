"""The result of choosing μ."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Selection:
    """A reconstruction at the chosen μ, and the evidence for that choice.

    Attributes:
        image: The reconstruction.
        mu: The chosen μ, shaped as the leading dimensions of the counts.
        mus, scores: Every μ tried, in rising order along the last dimension, and its score. A
            sample that needed fewer trials than others repeats its last one.
        criterion: The name of the score.
        converged: Whether each image converged.
        warnings: Reasons to distrust the result, in plain words.
        counts, residual: The data, and its standardized residual with the mean removed.
        priors: Under `prior="auto"`, the winner for each sample of the flattened batch.
        notes: What was decided or corrected, such as by how much that prior won.
    """

    image: Tensor = field(repr=False)
    mu: Tensor
    mus: Tensor = field(repr=False)
    scores: Tensor = field(repr=False)
    criterion: str
    converged: Tensor
    warnings: list[str]
    counts: Tensor = field(repr=False)
    residual: Tensor = field(repr=False)
    priors: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def plot(self, sample: int = 0, *, title: str = "") -> Figure:
        """Draw the counts, the result, the curve, the residual and its autocorrelation.

        `sample` indexes the flattened batch, and a volume shows its middle slice. Save the figure
        with its `savefig`; a notebook shows it by itself.
        """
        from torchpwp._display.figure import draw

        count = self.mu.numel()
        if not -count <= sample < count:
            raise IndexError(f"sample {sample} is out of range: there are {count}")
        tensors = (self.counts, self.image, self.residual, self.mus, self.scores, self.mu)
        own = [t.reshape(count, *t.shape[self.mu.ndim :])[sample].detach().cpu() for t in tensors]
        return draw(*own[:5], mu=float(own[5]), criterion=self.criterion, title=title)
