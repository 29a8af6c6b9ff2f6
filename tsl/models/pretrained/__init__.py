"""Pretrained forecasters. Nothing of them is trained."""
