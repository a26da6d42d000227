"""`python -m spvmp.quickstart`: fit a curve to real data, print its summary and save a plot."""

from pathlib import Path

import spvmp


def main() -> None:
    """Fit fuel economy against weight, and write `quickstart.png` in the current folder."""
    cars = spvmp.datasets.load("cars93")
    fit = spvmp.fit("MPG.city ~ s(Weight)", cars)
    print(fit.summary())
    path = Path("quickstart.png").resolve()
    fit.plot_curve("Weight").savefig(path, dpi=150)
    print(f"\nSaved the fitted curve to {path}")


if __name__ == "__main__":
    main()
