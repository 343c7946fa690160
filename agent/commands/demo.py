"""`tagwarden demo`."""

import math
from typing import Annotated

from typer import Option

from pipeline.errors import UserError


def demo(
    duration: Annotated[
        float | None,
        Option(metavar="SECONDS", help="Stop after running this long. Default: at Ctrl-C."),
    ] = None,
    broker: Annotated[
        str | None,
        Option(
            metavar="HOST[:PORT]",
            help="Publish to your own MQTT broker. Also mqtt://USER@HOST or mqtts://USER@HOST, "
            "with the password in TAGWARDEN_PASSWORD.",
        ),
    ] = None,
    web: Annotated[bool, Option(help="Serve the live page, with controls for faults.")] = True,
    web_port: Annotated[
        int, Option(min=0, max=65535, metavar="PORT", help="The page's port; 0 takes a free one.")
    ] = 0,
    tour: Annotated[
        bool, Option(help="Inject a fault, change the load, then show a slow drift.")
    ] = True,
) -> None:
    """Watch the agent find a faulty sensor in simulated plants, all on this machine."""
    from agent.demo.options import Options, parse_broker

    if duration is not None and not 0 < duration < math.inf:
        raise UserError("--duration must be a number of seconds above 0.")
    theirs = None if broker is None else parse_broker(broker)

    from agent.demo.session import run_demo

    run_demo(Options(duration, theirs, web_port if web else None, tour))
