"""Pretrained forecasters. They stay frozen, or are fine-tuned."""
