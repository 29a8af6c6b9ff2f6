"""The stages that every forecast goes through."""
