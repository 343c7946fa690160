"""`tagwarden init`: write a first config."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pipeline.errors import UserError

_PATTERN = "names with * and ?, joined by /, such as 'Boiler/FT*'. May be repeated."


def init(
    url: Annotated[
        str | None, Argument(help="opc.tcp://HOST:PORT, or a Modbus URL with --tags.")
    ] = None,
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
    by_path: Annotated[
        bool, Option("--by-path", help="Address nodes by browse path, not by id.")
    ] = False,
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
    clear_password: Annotated[
        bool, Option("--clear-password", help="Send it even if others can read it.")
    ] = False,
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
    update: Annotated[
        bool, Option("--update", help="Add new tags to the config, and keep all else.")
    ] = False,
) -> None:
    """Browse a server, or read a tag list, and write a working config."""
    from agent.config.service import AgentSettings
    from agent.onboarding import draft, options, steps
    from agent.onboarding.selection import Selection
    from agent.onboarding.tag_list import read_tag_list
    from agent.onboarding.update import update_config
    from connectors.history.options import ReadOptions
    from connectors.protocols import SourceSettings

    selection = Selection(include or (), exclude or ())
    tag_list = read_tag_list(tags, ReadOptions(sheet=sheet, encoding=encoding)) if tags else None

    def find(source: SourceSettings, state: Path) -> steps.Findings:
        if tag_list:
            return steps.from_list(source, state, selection, tag_list)
        return steps.from_server(source, state, selection, depth, by_path)

    if update:
        links = (security, fingerprint, username, password_file, password_env, user_certificate)
        if force or any((*links, user_key, clear_password, timeout, name, period, state_dir)):
            raise UserError(
                "--update takes its settings from the config. Give it only the URL, -o, and the "
                "options that choose tags."
            )
        update_config(output, url, find, complete=not (include or exclude or tags))
        return
    if url is None:
        raise UserError("name the server, as in: tagwarden init opc.tcp://HOST:4840")
    if output.is_file() and not force:
        raise UserError(
            f"{output} exists. Add new tags to it with --update, name another file with -o, "
            "or replace it with --force."
        )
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
        clear_password=clear_password or None,
        timeout=timeout,
    )
    source, entries = find(source, output.absolute().parent / agent.state_dir)
    steps.write(output, draft.render(agent, mqtt, source, entries), entries)
    steps.offer_fit(output, entries)
