"""Start Ray so that it stays on this machine."""

import os
from importlib import import_module
from typing import Any
from unittest.mock import patch


def start_private_ray(cpus: int, arguments: dict[str, Any]) -> None:
    """Start a Ray that listens on loopback and speaks to nothing outside this machine."""
    from ray._private import node, ray_constants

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
        import_module("ray").init(**own | arguments)
