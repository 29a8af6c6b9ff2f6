"""What `--holidays US` gains on daily US births, 28 days ahead."""

from experiments.benchmarks.cases import CASES
from tsl import Forecaster


def main() -> None:
    frame = CASES["births"].load()
    for model in ("lstm", "auto"):
        without, given = (
            Forecaster(model, horizon=28, holidays=code, jobs=1)
            .fit(frame)
            .metrics["all_steps"]["mse"]
            for code in (None, "US")
        )
        print(f"{model}: MSE {without:,.0f} -> {given:,.0f}, {1 - given / without:.0%} lower")


if __name__ == "__main__":
    main()
