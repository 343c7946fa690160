"""`tagwarden compile`."""


def compile() -> None:
    """Compile every kernel now, so that no later start has to."""
    from agent.compiling import EVERY_KIND, compile_kernels, load_screen
    from agent.terminal import say
    from pipeline.jit import cache_folder

    compile_kernels(EVERY_KIND)
    load_screen()
    say([f"The kernels are in {cache_folder()}"])
