"""Every `--model`, once. Entries hold names only, so that reading them imports no model."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Entry:
    help: str
    module: str
    fit: str  # the module's function from a `Job` to a `Model`
    stores: str = ""  # the module's dataclasses that a saved run holds
    network: bool = False  # trained by Lightning


def network(help: str) -> Entry:
    return Entry(help, "tsl.models.neural", "fit_neural", "Neural", network=True)


CLASSICAL = "tsl.models.classical."
CATALOGUE = {
    "rnn": network("a plain recurrent network"),
    "gru": network("a gated recurrent network"),
    "lstm": network("long short-term memory"),
    "ftnet": network("the flexible transmitter network"),
    "tcn": network("a temporal convolutional network"),
    "dsanet": network("the dual self-attention network"),
    "cwrnn": network("the Clockwork RNN"),
    "mlp": network("one sigmoid layer over the lags"),
    "naive": Entry("the last value", CLASSICAL + "smoothing", "fit_naive"),
    "moving-average": Entry(
        "the mean of the last values", CLASSICAL + "smoothing", "fit_moving_average"
    ),
    "ses": Entry("single exponential smoothing", CLASSICAL + "smoothing", "fit_ses", "Smoothing"),
    "holt-winters": Entry(
        "smoothing with trend and season",
        CLASSICAL + "holt_winters",
        "fit_holt_winters",
        "HoltWinters",
    ),
    "regression": Entry(
        "ridge regression on lags and covariates",
        CLASSICAL + "regression",
        "fit_regression",
        "Design Regression",
    ),
    "trend-arma": Entry(
        "a polynomial trend with ARMA residuals",
        CLASSICAL + "trend_arma",
        "fit_trend_arma",
        "TrendArma",
    ),
    "arima": Entry("seasonal ARIMA", CLASSICAL + "arima", "fit_arima", "Arima"),
    "varx": Entry("vector autoregression", CLASSICAL + "varx", "fit_varx", "Varx"),
    "stack": Entry("a linear combination of --members", "tsl.models.stack", "fit_stack", "Stack"),
    "covariance": Entry(
        "an LSTM on covariance matrices",
        "tsl.models.covariance.model",
        "fit_covariance",
        "Covariance",
        network=True,
    ),
    "auto": Entry("an average of the models that suit the data", "tsl.models.auto", "fit_auto"),
}
