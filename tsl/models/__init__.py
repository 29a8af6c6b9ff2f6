"""All that `--model` names, behind one interface."""
