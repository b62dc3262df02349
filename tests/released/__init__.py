"""What each release offered and wrote. `python -m released FOLDER`, run in `tests`, records one."""
