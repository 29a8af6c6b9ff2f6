"""Start Ray so that it stays on this machine."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import Any
from unittest.mock import patch

from datamodules.errors import InputError, extra


def start_private_ray(cpus: int, arguments: dict[str, Any]) -> None:
    """Start a Ray that listens on loopback and speaks to nothing outside this machine."""
    ray = extra("ray", "ray")
    try:
        from ray._private import node, ray_constants

        attrgetter("ENABLE_RAY_CLUSTER")(ray_constants), attrgetter("Node.start_api_server")(node)
    except (ImportError, AttributeError):
        raise InputError(
            f"tsl cannot keep Ray {ray.__version__} on this machine; install the version that its "
            "extra `ray` names, or start Ray yourself and set RAY_ADDRESS."
        ) from None

    private = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    own = {"address": "local", "num_cpus": cpus, "include_dashboard": False}
    with (
        patch.dict(os.environ, private),
        patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
        # With no dashboard, that server only gathers usage statistics. Even when those are off,
        # it asks the clouds' metadata addresses where it is running.
        patch.object(
            node.Node, "start_api_server", lambda self, **_: setattr(self, "_webui_url", "")
        ),
    ):
        ray.init(**own | arguments)


@contextmanager
def running_ray(cpus: int, arguments: dict[str, Any]) -> Iterator[Any]:
    """Yield Ray: the one in use, the cluster that is named, or else a private one."""
    ray = extra("ray", "ray")
    arguments, started = (
        {"logging_level": "ERROR", "log_to_driver": False} | arguments,
        not ray.is_initialized(),
    )
    try:
        if (
            started
            and ("address" in arguments or os.environ.get("RAY_ADDRESS", "local") != "local")
            and arguments.get("address") != "local"
        ):
            ray.init(**arguments)
        elif started:
            start_private_ray(cpus, arguments)
    except InputError:
        raise
    except (ConnectionError, RuntimeError, ValueError) as error:
        raise InputError(
            f"Ray did not start ({error}); check its address, or work locally."
        ) from None
    try:
        yield ray
    finally:
        if started:
            ray.shutdown()
