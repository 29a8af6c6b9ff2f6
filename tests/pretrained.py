"""Very small Chronos models with random weights, which need no hub."""

import pytest
import torch

SIZES = {"d_model": 16, "d_ff": 16, "d_kv": 8, "num_layers": 1, "num_heads": 2, "vocab_size": 2}
PATCHES = {
    "context_length": 64,
    "input_patch_size": 8,
    "input_patch_stride": 8,
    "quantiles": [k / 10 for k in range(1, 10)],
    "use_reg_token": True,
}


def untrained_bolt(folder):
    bolt = pytest.importorskip("chronos.chronos_bolt")
    from transformers import T5Config

    config = T5Config(**SIZES, decoder_start_token_id=0)
    config.chronos_pipeline_class = "ChronosBoltPipeline"
    config.chronos_config = PATCHES | {"prediction_length": 8}
    torch.manual_seed(0)
    bolt.ChronosBoltModelForForecasting(config).save_pretrained(folder)
    return str(folder)


def untrained_chronos_2(folder):
    second = pytest.importorskip("chronos.chronos2")

    config = second.Chronos2CoreConfig(**SIZES, initializer_factor=1.0)
    config.architectures = ["Chronos2Model"]
    config.chronos_pipeline_class = "Chronos2Pipeline"
    config.chronos_config = PATCHES | {"output_patch_size": 8, "max_output_patches": 4}
    torch.manual_seed(0)
    second.Chronos2Model(config).save_pretrained(folder)
    return str(folder)
