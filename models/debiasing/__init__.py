"""`eeq.debias`, which makes a plug-in estimate doubly robust by Riesz regression.

A target reads a regression m through predictions, and its slopes in them are a linear functional
L. Among the combinations of some terms b(x), its Riesz representer is α = bᵀG⁻¹L(b), with
G = Σ w b bᵀ. The usual correction Σ w α (y - m) is then L(bᵀγ), where γ = G⁻¹ Σ w b (y - m)
regresses the residuals on those terms. So the target is computed again from m + bᵀγ. That adds the
correction to a linear target, and carries it through any other, and through further regressions.

    wiring       which blocks are corrected, and the stack that results
    correction   the block for γ, whose readers get m + bᵀγ
    trial        what a trial fit decides: the scale of each correction, and a learned α, which
                 then serves as b
    curvature    whether a target is linear in each row's prediction
    regressors   the learners of α
    report       α by row, the notes and the warnings
"""

from eeq.models.debiasing.wiring import debias

__all__ = ["debias"]
