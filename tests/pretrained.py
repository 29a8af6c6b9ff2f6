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


def untrained_chronos_3(folder):
    third = pytest.importorskip("chronos.chronos3")

    sizes = {name: size for name, size in SIZES.items() if name != "vocab_size"}
    patches = {name: value for name, value in PATCHES.items() if name != "use_reg_token"}
    patches |= {"output_patch_size": 8, "max_output_patches": 4}
    config = third.Chronos3Config(**sizes, chronos_config=patches)
    config.chronos_pipeline_class = "Chronos3Pipeline"
    torch.manual_seed(0)
    third.Chronos3Model(config).save_pretrained(folder)
    return str(folder)


def untrained_sampler(folder):
    """The first Chronos, which draws its forecasts token by token."""
    pytest.importorskip("chronos")
    from transformers import T5Config, T5ForConditionalGeneration

    config = T5Config(**SIZES | {"vocab_size": 64}, decoder_start_token_id=0)
    config.chronos_config = {
        "tokenizer_class": "MeanScaleUniformBins",
        "tokenizer_kwargs": {"low_limit": -4.0, "high_limit": 4.0},
        "model_type": "seq2seq",
        "context_length": 32,
        "prediction_length": 4,
        "n_tokens": 64,
        "n_special_tokens": 2,
        "pad_token_id": 0,
        "eos_token_id": 1,
        "use_eos_token": True,
        "num_samples": 20,
        "temperature": 1.0,
        "top_k": 50,
        "top_p": 1.0,
    }
    torch.manual_seed(0)
    T5ForConditionalGeneration(config).save_pretrained(folder)
    return str(folder)
