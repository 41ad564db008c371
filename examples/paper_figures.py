"""The two figures of arXiv:hep-ex/0305034, drawn with the closed form for τ → μK*.

The paper drew them for B → τν, whose inputs are not at hand. These are BaBar's and Belle's, as
HFLAV lists them (arXiv:1612.07233). Usage: python paper_figures.py [OUT.png]
"""

import sys

import matplotlib.pyplot as plt

import gpjax

model = gpjax.Model(
    signal=[38_124_800, 52_687_380],
    background=[1.79, 0.53],
    background_sigma=[0.21, 0.2],
    prior="normal",
    names=["BaBar", "Belle"],
)
observed = [4, 1]

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
gpjax.plot.neg2logq(model, observed, without_uncertainty=True, ax=left)
gpjax.plot.cls(model, observed, cl=0.9, band=False, without_uncertainty=True, ax=right)
for ax in (left, right):
    ax.set_xlabel(r"$\mathcal{B}(\tau\to\mu K^*)$")

out = sys.argv[1] if len(sys.argv) > 1 else "paper_figures.png"
figure.savefig(out, dpi=150)
print(f"wrote {out}")
