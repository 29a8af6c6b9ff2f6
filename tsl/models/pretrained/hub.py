"""From a model's name to a folder with its weights, and the hub's commit that they are of."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from datamodules.errors import InputError

COMMIT = re.compile(r"[0-9a-f]{40}")
REPOSITORY = re.compile(r"(\w[\w.-]*/)?\w[\w.-]*", re.ASCII)
NEEDED = ("config.json", "model.safetensors")
FILES = ["*.json", "*.safetensors"]
ADVICE = "give --pretrained a Chronos model's hub name or folder"


class NotOnTheHub(InputError):
    """It has no such model or revision."""


@dataclass(frozen=True)
class Source:
    folder: str
    commit: str = ""  # a user's own folder has none


def located(name: str) -> str:
    folder = Path(name).expanduser()
    return str(folder.resolve()) if folder.is_dir() else name


def cause_of(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200] or type(error).__name__


@cache
def source_of(name: str, pinned: str = "") -> Source:
    """A name may end in @revision. A run's `pinned` commit comes first, while it can be had."""
    if Path(name).is_dir() or "://" in name:
        return Source(name)
    repository, _, revision = name.partition("@")
    if not REPOSITORY.fullmatch(repository):
        raise InputError(f"Cannot load {name}, as there is no such folder; {ADVICE}.")
    if COMMIT.fullmatch(pinned):
        try:
            return from_the_hub(repository, pinned)
        except NotOnTheHub:
            pass  # whoever gets other weights says so
    return from_the_hub(repository, revision or "main")


def downloaded(repository: str, revision: str) -> Source | None:
    from huggingface_hub import try_to_load_from_cache

    files = [try_to_load_from_cache(repository, name, revision=revision) for name in NEEDED]
    if not all(isinstance(file, str) for file in files):
        return None
    folder = Path(str(files[0])).parent
    return Source(str(folder), folder.name)


def from_the_hub(repository: str, revision: str) -> Source:
    """Ask once whether the hub is there. Its client would try again for minutes."""
    from huggingface_hub import constants, model_info, snapshot_download
    from huggingface_hub.errors import HfHubHTTPError

    at_hand = downloaded(repository, revision)
    if at_hand and COMMIT.fullmatch(revision):
        return at_hand
    try:
        latest = model_info(repository, revision=revision, timeout=constants.HF_HUB_ETAG_TIMEOUT)
        if at_hand and at_hand.commit == latest.sha:
            return at_hand
        folder = snapshot_download(repository, revision=revision, allow_patterns=FILES)
    except Exception as error:  # the network fails in many ways
        if at_hand:
            return at_hand
        if isinstance(error, HfHubHTTPError) and error.response.status_code in (401, 403, 404):
            raise NotOnTheHub(f"Cannot load {repository} ({cause_of(error)}); {ADVICE}.") from None
        raise InputError(
            f"Cannot fetch {repository} from the Hugging Face hub ({cause_of(error)}); try again "
            "later, or give --pretrained a folder with its weights."
        ) from None
    return Source(folder, Path(folder).name)
