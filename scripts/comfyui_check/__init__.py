"""The parts of check_comfyui.py. The tests share its small models."""
