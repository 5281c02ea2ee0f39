"""Factor models: fitting them, and what is done with a fitted one."""
