"""Where the steps put their figures."""

from pathlib import Path

import matplotlib.pyplot as plt


def save_figure(name: str) -> None:
    path = Path("results/tutorial") / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    plt.savefig(path, dpi=100)
    plt.close()
    print(f"wrote {path}")
