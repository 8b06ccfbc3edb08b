"""The result of choosing μ."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchpwp._backend.diagnostic import Diagnostic

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Selection:
    """A reconstruction at the chosen μ, and the evidence for that choice.

    Attributes:
        image: The reconstruction, in the units of the model's image.
        mu: The chosen μ, shaped as the leading dimensions of the counts.
        mus: Every μ tried, in rising order along the last dimension. A sample that needed fewer
            trials than others repeats its last one.
        scores: The criterion at each of `mus`.
        criterion: The name of the score.
        converged: Whether each image converged.
        warnings: The messages of the diagnostics that give a reason to distrust the result.
        counts: The data, in photons.
        residual: Their standardized residual, with its mean removed.
        priors: Under `prior="auto"`, the winner for each sample of the flattened batch.
        notes: The messages of the other diagnostics: what was decided or corrected.
        diagnostics: Each `Diagnostic`, with its code and its values.
        error: Under `errors=True`, each pixel's expected error, in the image's units: the root of
            its mean square, bias included.

    >>> counts = torch.poisson(torch.full((2, 16, 16), 9.0))
    >>> reconstruct(counts, Emission(Identity()), grid=[1, 2, 4]).scores.shape
    torch.Size([2, 3])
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
    diagnostics: tuple[Diagnostic, ...] = field(default=(), repr=False)
    error: Tensor | None = field(default=None, repr=False)

    def plot(self, sample: int = 0, *, title: str = "") -> Figure:
        """Draw the counts, the result, the curve, the residual and its autocorrelation.

        Save the figure with its `savefig`; a notebook shows it by itself.

        Args:
            sample: The index in the flattened batch. A volume shows its middle slice.
            title: Text above the figure.
        """
        from torchpwp.selection.figure import draw

        count = self.mu.numel()
        if not -count <= sample < count:
            raise IndexError(f"sample {sample} is out of range: there are {count}")
        tensors = (self.counts, self.image, self.residual, self.mus, self.scores, self.mu)
        drawn = [t.reshape(count, *t.shape[self.mu.ndim :])[sample].detach().cpu() for t in tensors]
        error = (
            None if self.error is None else self.error.reshape(count, *drawn[1].shape)[sample].cpu()
        )
        labels: dict[str, Any] = {"criterion": self.criterion, "title": title, "error": error}
        return draw(*drawn[:5], mu=float(drawn[5]), **labels)
