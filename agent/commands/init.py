"""`tagwarden init`: write a first config."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pipeline.errors import UserError

_PATTERN = "names with * and ?, joined by /, such as 'Boiler/FT*'. May be repeated."


def init(
    url: Annotated[str, Argument(help="opc.tcp://HOST:PORT, or a Modbus URL with --tags.")],
    output: Annotated[Path, Option("--output", "-o", help="The config to write.")] = Path(
        "config.toml"
    ),
    include: Annotated[
        list[str] | None, Option(metavar="PATTERN", help=f"Take only these: {_PATTERN}")
    ] = None,
    exclude: Annotated[
        list[str] | None, Option(metavar="PATTERN", help="Leave these out. May be repeated.")
    ] = None,
    depth: Annotated[
        int | None, Option(min=0, help="Make assets of the folders this many levels down.")
    ] = None,
    tags: Annotated[Path | None, Option(help="Take the tags from this CSV or Excel file.")] = None,
    sheet: Annotated[str | None, Option(help="The Excel sheet of --tags.")] = None,
    encoding: Annotated[str | None, Option(help="The text encoding of --tags.")] = None,
    security: Annotated[
        str | None, Option(help="sign_and_encrypt (the default), sign or none.")
    ] = None,
    fingerprint: Annotated[
        str | None, Option(help="Trust the server certificate that has this SHA-256.")
    ] = None,
    username: Annotated[str | None, Option(help="Log in as this user.")] = None,
    password_file: Annotated[Path | None, Option(help="A file that holds the password.")] = None,
    password_env: Annotated[
        str | None, Option(help="An environment variable that holds the password.")
    ] = None,
    user_certificate: Annotated[Path | None, Option(help="Log in with this certificate.")] = None,
    user_key: Annotated[Path | None, Option(help="The key of --user-certificate.")] = None,
    timeout: Annotated[float | None, Option(help="Seconds to wait for each reply.")] = None,
    name: Annotated[str | None, Option(help="The agent's name in MQTT topics.")] = None,
    period: Annotated[float | None, Option(help="Seconds between frames.")] = None,
    broker: Annotated[str, Option(help="The MQTT broker, as HOST:PORT.")] = "127.0.0.1:1883",
    state_dir: Annotated[
        Path | None,
        Option(help="For certificates and state; `state` beside the config if left out."),
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace the config if it exists.")] = False,
) -> None:
    """Browse a server, or read a tag list, and write a working config."""
    from agent.config.service import AgentSettings
    from agent.onboarding import draft, options, steps
    from agent.onboarding.selection import Selection
    from agent.onboarding.tag_list import read_tag_list
    from connectors.history.options import ReadOptions

    if output.is_file() and not force:
        raise UserError(f"{output} exists. Name another file with -o, or replace it with --force.")
    if output.is_dir() or not output.parent.is_dir():
        raise UserError(f"cannot write {output}: name a file in a folder that exists.")
    agent = options.settings_from(
        AgentSettings, name=name, period=period, state_dir=state_dir and state_dir.absolute()
    )
    mqtt = options.broker_from(broker)
    source = options.source_from(
        url,
        security=security,
        fingerprint=fingerprint,
        username=username,
        password=options.password_from(password_env, password_file),
        user_certificate=user_certificate and user_certificate.absolute(),
        user_key=user_key and user_key.absolute(),
        timeout=timeout,
    )
    state = output.absolute().parent / agent.state_dir
    selection = Selection(include or (), exclude or ())
    if tags:
        tag_list = read_tag_list(tags, ReadOptions(sheet=sheet, encoding=encoding))
        source, entries = steps.from_list(source, state, selection, tag_list)
    else:
        source, entries = steps.from_server(source, state, selection, depth)
    steps.write(output, draft.render(agent, mqtt, source, entries), entries)
