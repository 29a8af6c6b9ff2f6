"""Every `--model`, once. Entries hold names only, so that reading them imports no model."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Entry:
    help: str
    fit: str  # "module:function", from a `Job` to a `Model`
    stores: str = ""  # that module's dataclasses that a saved run holds
    least_rows: int = 0  # in training; a shorter series gets a simpler model
    network: bool = False  # trained by Lightning
    pooled: bool = False  # `least_rows` counts all series together, and two horizons are added
    covariates: bool = False
    memorises: bool = False  # its errors on training rows say little, or cost much
    candidate: bool = False  # `auto` tries it as it is


def network(help: str, window: bool = False) -> Entry:
    fit = "tsl.models.networks:fit_network"
    return Entry(help, fit, "", 24, network=True, pooled=True, covariates=True, memorises=window)


def classical(
    help: str, fit: str, stores: str = "", least_rows: int = 0, **supports: bool
) -> Entry:
    return Entry(help, f"tsl.models.classical.{fit}", stores, least_rows, **supports)


CATALOGUE = {
    "rnn": network("a plain recurrent network"),
    "gru": network("a gated recurrent network"),
    "lstm": network("long short-term memory"),
    "ftnet": network("the flexible transmitter network"),
    "tcn": network("a temporal convolutional network"),
    "dsanet": network("the dual self-attention network"),
    "cwrnn": network("the Clockwork RNN"),
    "mlp": network("one sigmoid layer over the lags"),
    "nbeats": network("residual blocks on a window", window=True),
    "patchtst": network("a Transformer on patches of a window", window=True),
    "linear": Entry(
        "ridge regression on a window",
        "tsl.models.linear:fit_linear",
        "Linear",
        24,
        pooled=True,
        covariates=True,
        memorises=True,
    ),
    "naive": classical("the last value", "smoothing:fit_naive"),
    "seasonal-naive": classical(
        "the value a season back", "smoothing:fit_seasonal_naive", "SeasonalNaive"
    ),
    "moving-average": classical("the mean of the last values", "smoothing:fit_moving_average"),
    "ses": classical("single exponential smoothing", "smoothing:fit_ses", "Smoothing"),
    "holt-winters": classical(
        "smoothing with trend and season", "holt_winters:fit_holt_winters", "HoltWinters", 8
    ),
    "theta": classical("smoothing with a share of the trend", "theta:fit_theta", candidate=True),
    "ets": classical("the best form of exponential smoothing", "ets:fit_ets", candidate=True),
    "croston": classical("the rate of mostly-zero demand", "croston:fit_croston", "Croston"),
    "regression": classical(
        "ridge regression on lags and covariates",
        "regression:fit_regression",
        "Design Regression",
        12,
        pooled=True,
        covariates=True,
    ),
    "trend-arma": classical(
        "a polynomial trend with ARMA residuals", "trend_arma:fit_trend_arma", "TrendArma", 8
    ),
    "arima": classical("seasonal ARIMA", "arima:fit_arima", "Arima", 8),
    "varx": classical("vector autoregression", "varx:fit_varx", "Varx", 8, covariates=True),
    "stack": Entry(
        "a linear combination of --members",
        "tsl.models.stack:fit_stack",
        "Stack",
        24,
        covariates=True,
    ),
    "covariance": Entry(
        "an LSTM on covariance matrices",
        "tsl.models.covariance.training:fit_covariance",
        "",
        8,
        network=True,
        covariates=True,
    ),
    "chronos": Entry(
        "a pretrained forecaster", "tsl.models.chronos:fit_chronos", "Chronos", memorises=True
    ),
    "auto": Entry(
        "an average of the models that suit the data",
        "tsl.models.auto:fit_auto",
        covariates=True,
        memorises=True,
    ),
}
