"""A run's settings as they are stored, and how far stored ones are trusted."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from datamodules.benchmarks import BENCHMARKS
from datamodules.errors import InputError, log
from datamodules.writing import write_text
from tsl.own_code import Own, is_code
from tsl.settings import TAKE_CODE, Settings

# Lightning's Trainer builds any class that an argument names, and a run may come from a stranger.
# So a stored run passes on only these, and only as numbers, switches or plain words.
TRAINER_NUMBERS = (
    "max_epochs min_epochs max_steps min_steps limit_train_batches limit_val_batches "
    "limit_test_batches val_check_interval check_val_every_n_epoch num_sanity_val_steps "
    "log_every_n_steps gradient_clip_val num_nodes benchmark detect_anomaly inference_mode "
    "sync_batchnorm enable_checkpointing enable_progress_bar enable_model_summary logger"
).split()
TRAINER_WORDS = (
    "accelerator strategy devices precision max_time deterministic gradient_clip_algorithm"
).split()
PLAIN_WORD = re.compile(r"[a-z0-9_:,-]+")  # no class path, class name or file


def config_of(source: str | None, settings: Settings) -> dict[str, Any]:
    """Return the content of config.yaml. A path is made absolute, so that it holds anywhere."""
    if source is not None and source not in BENCHMARKS:
        source = str(Path(source).expanduser().resolve())
    values = {"data": source, "model": settings.model} | settings.subset(Settings)
    values |= {own.flag: own.name for own in settings.own_code}
    values["trainer"] = {k: v for k, v in settings.trainer.items() if is_plain(v)}
    return {
        key: list(value) if isinstance(value, tuple) else value for key, value in values.items()
    }


def is_plain(value: object) -> bool:
    try:
        yaml.safe_dump(value)
    except yaml.YAMLError:
        return False
    return True


def write_config(config: dict[str, Any], path: Path) -> None:
    write_text(yaml.safe_dump(config, sort_keys=False, allow_unicode=True), path)


def read_config(folder: Path) -> dict[str, Any]:
    try:
        config = dict(yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8")))
        config["trainer"] = dict(config.get("trainer") or {})
    except (OSError, TypeError, ValueError, yaml.YAMLError):
        raise InputError(
            f"{folder}: config.yaml is missing or damaged; start again with --overwrite."
        ) from None
    Settings.check_names(config.keys() - {"data"})
    return config


def unimported(config: dict[str, Any]) -> dict[str, Any]:
    """Return stored settings in which the user's own code has its name alone."""
    named = [flag for flag in TAKE_CODE if is_code(config.get(flag))]
    return config | {flag: Own(flag, config[flag]) for flag in named}


def with_own_code(settings: Settings, given: dict[str, Any]) -> Settings:
    """Return a stored run's settings with the code that the user has given again, by flag."""
    for flag, code in given.items():
        if not (isinstance(getattr(settings, flag), Own) and is_code(code)):
            raise InputError(
                f"--{flag} {code} cannot change a stored run, whose {flag} is "
                f"{getattr(settings, flag)}; it only gives a run's own code again."
            )
    return replace(settings, **given)


def is_harmless(name: str, value: object) -> bool:
    if value is None or isinstance(value, bool | int | float):
        return name in TRAINER_NUMBERS or name in TRAINER_WORDS
    if isinstance(value, str):
        return name in TRAINER_WORDS and bool(PLAIN_WORD.fullmatch(value))
    if name == "devices" and isinstance(value, list):
        return all(isinstance(device, int) for device in value)
    if name == "max_time" and isinstance(value, dict):
        return all(isinstance(amount, int | float) for amount in value.values())
    return False


def trusted_trainer(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the stored arguments that may reach the Trainer, with a note of the others."""
    trusted = {name: value for name, value in stored.items() if is_harmless(name, value)}
    if withheld := [f"--trainer.{name}" for name in stored if name not in trusted]:
        log.warning(
            f"The run's {', '.join(withheld)} could run code, and is not taken from a stored run; "
            "give it to tsl train again if you want it."
        )
    return trusted
