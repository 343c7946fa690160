"""`tagwarden compile`."""


def compile() -> None:
    """Compile every kernel now, so that no later start has to."""
    from agent.compiling import GROUPS, load_screen, load_with_progress
    from agent.terminal import say
    from pipeline.jit import cache_folder

    load_with_progress(set(GROUPS))
    load_screen()
    say([f"The kernels are in {cache_folder()}"])
